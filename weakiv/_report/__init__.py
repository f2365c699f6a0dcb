"""Summaries, tables and plots. They see plain values, and never a results object."""
