"""The FM fix, a road map and the wheels' speed to a place on the road. Nothing reads its result back."""
