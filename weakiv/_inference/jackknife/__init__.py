"""``inference="jackknife"``: JIVE and its tests, for many instruments."""
