//! Buffers that a thread's connections pass between them. An idle one holds none, and the one in use stays in the cache.

use std::cell::RefCell;

use bytes::BytesMut;

const READ_BYTES: usize = 64 << 10;
/// A buffer that a burst has grown beyond this is not kept.
const MAX_WRITE_BYTES: usize = 512 << 10;

thread_local! {
    static FOR_READING: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BYTES].into());
    static FOR_WRITING: RefCell<BytesMut> = RefCell::default();
}

pub fn with_room_to_read<T>(read: impl FnOnce(&mut [u8]) -> T) -> T {
    FOR_READING.with_borrow_mut(|room| read(room))
}

/// Gives an output that has no buffer the thread's.
pub fn borrow(output: &mut BytesMut) {
    if output.capacity() == 0 {
        *output = FOR_WRITING.take();
    }
}

/// For an output that has all been written.
pub fn give_back(output: &mut BytesMut) {
    let spare = std::mem::take(output);
    if (1..=MAX_WRITE_BYTES).contains(&spare.capacity()) {
        FOR_WRITING.set(spare);
    }
}
