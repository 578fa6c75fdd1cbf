"""What a user gives (operators, states, noise and options), checked and converted."""
