"""What `rtpost.forms` is made of: coefficients, spaces and operators in UFL, and assembly."""
