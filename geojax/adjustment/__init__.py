"""The main job: starting values, `adjust`, its result and its report."""
