"""Who is where: learning hosts, asking for them, and broadcast."""
