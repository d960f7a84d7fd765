"""The reports of a GPS beside the mobile: from a receiver, or from its log."""
