//! A value that copies of its owner share until one of them writes to it.

use std::ops::{Deref, DerefMut};

use triomphe::Arc;

/// Cloning it costs a pointer. The first write after that clones the value.
#[derive(Debug, Default)]
pub struct Shared<T>(Arc<T>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(value))
    }

    /// Whether the next write will clone the value.
    pub fn is_shared(&self) -> bool {
        !self.0.is_unique()
    }

    /// The same for all that share one value.
    pub fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Clone> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut T {
        Arc::make_mut(&mut self.0)
    }
}
