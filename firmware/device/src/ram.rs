//! The heap, and the measure of how much memory has been used.

use core::alloc::{GlobalAlloc, Layout};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cortex_m_rt::STACK_PAINT_VALUE;
use linked_list_allocator::LockedHeap;

/// Bytes used since the last reset, each part at its own peak.
pub struct Usage {
    /// The whole image: vectors, code, constants and the first values of statics.
    pub flash: usize,
    /// All that lies between the stack and the heap.
    pub statics: usize,
    /// Down to the lowest word that has lost the paint put on it at reset.
    pub stack: usize,
    /// Up to the highest byte ever handed out, so holes count.
    pub heap: usize,
}

/// Gives the allocator all RAM above the statics.
///
/// # Safety
///
/// Call it once, before anything allocates.
pub unsafe fn init_heap() {
    let (bottom, top) = (&raw mut __sheap, &raw const _ram_end);
    HEAP.high_water.store(bottom.addr(), Relaxed);
    // SAFETY: the linker places nothing in this range, and the caller hands it out only once.
    unsafe { HEAP.inner.lock().init(bottom.cast(), top.addr() - bottom.addr()) }
}

impl Usage {
    /// Reads the marks.
    pub fn so_far() -> Self {
        let (stack_top, heap_bottom) =
            ((&raw const _stack_start).addr(), (&raw const __sheap).addr());
        let deepest = ((&raw const _stack_end).addr()..stack_top).step_by(4).find(|&address| {
            // SAFETY: the word is aligned and in the stack's region, and the search stops at the
            // first one that was ever used, which is below every live frame.
            unsafe { (address as *const u32).read_volatile() != STACK_PAINT_VALUE }
        });
        Self {
            // The last symbol that cortex-m-rt places in flash, which starts at address 0.
            flash: (&raw const __veneer_limit).addr(),
            statics: heap_bottom - stack_top,
            stack: stack_top - deepest.unwrap_or(stack_top),
            heap: HEAP.high_water.load(Relaxed) - heap_bottom,
        }
    }
}

unsafe extern "C" {
    static __veneer_limit: u32;
    static _stack_end: u32;
    static _stack_start: u32;
    static mut __sheap: u32;
    static _ram_end: u32;
}

#[global_allocator]
static HEAP: Metered = Metered { inner: LockedHeap::empty(), high_water: AtomicUsize::new(0) };

struct Metered {
    inner: LockedHeap,
    high_water: AtomicUsize,
}

// SAFETY: every call goes to `inner` unchanged. No interrupt is enabled, so its lock is never held.
unsafe impl GlobalAlloc for Metered {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that `inner` needs.
        let block = unsafe { self.inner.alloc(layout) };
        self.high_water.fetch_max(block.addr() + layout.size(), Relaxed);
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `block` came from `inner`, with this layout.
        unsafe { self.inner.dealloc(block, layout) }
    }
}
