"""What labels mean: how names are spelled, their roles and units, and matching by them."""
