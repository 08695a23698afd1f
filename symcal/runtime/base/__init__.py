"""Arrays, linear algebra, rotations, stored data and text: nothing here knows of robots."""
