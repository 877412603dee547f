"""Running a method again on other weights or other units."""
