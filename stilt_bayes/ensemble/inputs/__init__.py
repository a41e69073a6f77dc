"""The inputs: their space, what is known of them, and the relations and regions that they keep to."""
