"""The words that every part uses: packets, rules, settings, time and the journal."""
