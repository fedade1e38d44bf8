//! Unguessable bytes and names, from the operating system.

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).expect("the system has no randomness");
    bytes
}

/// A name such as `task-3f9c0a7b51d2e846`.
pub fn id(kind: &str) -> String {
    format!("{kind}-{}", hex::encode(bytes::<8>()))
}
