"""`fit`. It stands above calibration, since `within=` fits near an earlier posterior."""
