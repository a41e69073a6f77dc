"""One variable's fit, and what held-out runs show of its errors."""
