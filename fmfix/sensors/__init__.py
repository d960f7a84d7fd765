"""What is beside the mobile: a GPS, live or as a log, and the car's own speed."""
