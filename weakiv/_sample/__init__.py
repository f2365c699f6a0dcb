"""From what the user passes to clean arrays. pandas and formulas stop here."""
