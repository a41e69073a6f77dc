"""Views: invertible changes that make the runs smooth, and the search that chooses among them."""
