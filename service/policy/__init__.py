"""What a training leaves behind: the policy that ranks the options of live requests."""
