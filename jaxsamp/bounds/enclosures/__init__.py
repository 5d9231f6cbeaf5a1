"""What is known of a value over a box: an interval, a mean-value form, and the extremes of a form."""
