"""Certificates: all that `rtpost_checker` needs to prove the bounds anew."""
