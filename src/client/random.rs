//! The client's one source of random numbers. The simulation seeds it, so that a run can be repeated.

#[cfg(not(test))]
pub use rand::random;
#[cfg(test)]
pub use seeded::{random, seed_this_thread};

#[cfg(test)]
mod seeded {
    use std::cell::RefCell;

    use rand::{
        RngExt, SeedableRng,
        distr::{Distribution, StandardUniform},
    };
    use rand_pcg::Pcg64;

    thread_local! {
        static SOURCE: RefCell<Pcg64> = RefCell::new(Pcg64::seed_from_u64(rand::random()));
    }

    pub fn seed_this_thread(seed: u64) {
        SOURCE.set(Pcg64::seed_from_u64(seed));
    }

    pub fn random<T>() -> T
    where
        StandardUniform: Distribution<T>,
    {
        SOURCE.with_borrow_mut(|source| source.random())
    }
}
