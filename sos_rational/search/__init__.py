"""The driver, its verdict, and the result that users see."""
