"""``make speed``: each case times our code and a peer in the same run."""
