//! What Rust needs where there is no operating system: a heap, in memory that C lends for one call.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::panic::PanicInfo;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering};

use linked_list_allocator::Heap;

unsafe extern "C" {
    safe fn abort() -> !;
}

struct Lent {
    heap: UnsafeCell<Heap>,
    is_busy: AtomicBool,
}

#[global_allocator]
static LENT: Lent = Lent { heap: UnsafeCell::new(Heap::empty()), is_busy: AtomicBool::new(false) };

/// Runs `work` with `memory` as the heap. `None` if another call is running.
///
/// # Safety
///
/// `memory` has `size` bytes, at least 32, that nothing else uses meanwhile. Nothing that `work`
/// allocates outlives it.
pub unsafe fn with_heap<T>(memory: *mut u8, size: usize, work: impl FnOnce() -> T) -> Option<T> {
    if LENT.is_busy.swap(true, Ordering::Acquire) {
        return None;
    }
    // SAFETY: the flag makes the heap this call's alone, and the caller vouches for `memory`.
    unsafe { LENT.heap.get().write(Heap::new(memory, size)) };
    let outcome = work();
    LENT.is_busy.store(false, Ordering::Release);
    Some(outcome)
}

// SAFETY: all allocation happens inside `with_heap`, which lets in one caller at a time.
unsafe impl Sync for Lent {}

// SAFETY: every call goes to the heap unchanged.
unsafe impl GlobalAlloc for Lent {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see `Sync`.
        let block = unsafe { &mut *self.heap.get() }.allocate_first_fit(layout);
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see `Sync`. `block` came from `alloc`, with this layout.
        unsafe { (*self.heap.get()).deallocate(NonNull::new_unchecked(block), layout) }
    }
}

/// Rust asks for this, but as the library is built a panic traps on the spot. The known way to one is a
/// fleet that needs more memory than was lent. Nothing stored is harmed.
#[panic_handler]
fn panic(_: &PanicInfo<'_>) -> ! {
    abort()
}
