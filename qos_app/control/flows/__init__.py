"""Who is owed what: the lifecycle of a flow, the ledger, and all that keeps their promises."""
