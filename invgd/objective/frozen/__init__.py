"""An objective frozen at a point, as the descents see it; and the fast forms of that."""
