"""The scheduler, the bounds so far, the verdict, and the result that users see."""
