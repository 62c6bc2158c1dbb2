"""What is there: switches and links, and how they are found and measured."""
