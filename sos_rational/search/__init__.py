"""This package drives a solve, reaches its verdict, and makes the result that users see."""
