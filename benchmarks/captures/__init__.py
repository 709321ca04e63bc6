"""The makers of hard captures, and the judge of what a mapper makes of them."""
