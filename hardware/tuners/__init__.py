"""Radios that stream while they are retuned: a dongle on USB, or behind rtl_tcp."""
