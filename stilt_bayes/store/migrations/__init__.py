"""What files of earlier formats hold, brought up to date. The main path knows nothing of them."""
