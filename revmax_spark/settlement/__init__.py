"""Invoices and payouts for a period, in exact decimals."""
