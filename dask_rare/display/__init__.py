"""What people see: progress and reports."""
