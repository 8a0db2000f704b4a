//! The two directions of traffic, and a value for each. It uses no other module.

use std::ops::{Index, IndexMut};

/// Seen from a termination or interface. As a number, it indexes the released arrays that hold
/// something for each direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Incoming,
    Outgoing,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Incoming, Self::Outgoing];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerDirection<T> {
    pub incoming: T,
    pub outgoing: T,
}

impl<T> PerDirection<T> {
    pub fn from_fn(mut value: impl FnMut(Direction) -> T) -> Self {
        Self { incoming: value(Direction::Incoming), outgoing: value(Direction::Outgoing) }
    }
}

impl<T> Index<Direction> for PerDirection<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        match direction {
            Direction::Incoming => &self.incoming,
            Direction::Outgoing => &self.outgoing,
        }
    }
}

impl<T> IndexMut<Direction> for PerDirection<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::Incoming => &mut self.incoming,
            Direction::Outgoing => &mut self.outgoing,
        }
    }
}

/// From a released array, which has the order of [`Direction::BOTH`].
impl<T> From<[T; 2]> for PerDirection<T> {
    fn from([incoming, outgoing]: [T; 2]) -> Self {
        Self { incoming, outgoing }
    }
}

impl<T> From<PerDirection<T>> for [T; 2] {
    fn from(PerDirection { incoming, outgoing }: PerDirection<T>) -> Self {
        [incoming, outgoing]
    }
}
