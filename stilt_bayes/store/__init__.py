"""Opening what was saved, by this release or an earlier one."""
