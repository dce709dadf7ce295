//! Paging through a list.

/// Cuts `items`, read with one to spare, to a page, and gives the cursor of the next page if there
/// is one.
pub fn cut_page<T>(items: &mut Vec<T>, size: u64, cursor_of: impl Fn(&T) -> u64) -> Option<u64> {
    (items.len() as u64 > size)
        .then(|| items.pop())
        .and_then(|_| items.last().map(cursor_of))
}
