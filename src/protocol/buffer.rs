//! Large buffers whose memory goes back to the system when they are dropped.

use super::limits::{KIB, MIB};

const LARGE: usize = 64 * KIB;
/// glibc maps a large block by itself, but once it has freed one, it keeps blocks up to that size in
/// each thread's heap. It never does so above 32 MiB. Room that is not written to takes no memory.
const ALWAYS_MAPPED: usize = 33 * MIB;

/// Makes room for `more` items. Without this, the daemon would grow with each large CRL it reads.
pub fn make_room<T>(buffer: &mut Vec<T>, more: usize) {
    let item = size_of::<T>().max(1);
    let wanted = buffer.len().saturating_add(more);
    if wanted > buffer.capacity() && wanted > LARGE / item {
        buffer.reserve(wanted.max(ALWAYS_MAPPED / item) - buffer.len());
    }
}
