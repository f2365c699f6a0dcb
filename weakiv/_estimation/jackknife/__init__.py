"""The jackknife, from sparse rows to the three small arrays that its tests need."""
