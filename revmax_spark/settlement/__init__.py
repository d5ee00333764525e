"""Closing a campaign: invoices and payouts, exact to the cent."""
