"""How decisions become rules: priority bands, the rules that bring us packets, and a flow's own."""
