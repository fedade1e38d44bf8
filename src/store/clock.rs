//! Putting right a store whose times are ahead of the clock.
