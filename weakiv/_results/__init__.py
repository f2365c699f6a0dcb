"""What users get back: results, sets, summaries, tables and plots."""
