"""Who is in a study: cohort files, the catalogue's databases, identities, selection and splits."""
