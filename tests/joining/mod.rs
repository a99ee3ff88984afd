//! Joining an old network from a snapshot.
