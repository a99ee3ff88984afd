//! What keeps a bridge from starting swaps.

/// One cause, in the operator's words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub cause: String,
    /// Whether it needs the operator. If not, it passes by itself or repeats the node's own state.
    pub lasts: bool,
}

impl Obstacle {
    pub fn lasting(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), lasts: true }
    }

    pub fn passing(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), lasts: false }
    }
}
