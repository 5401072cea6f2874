//! Start-up, faults and the serial line of the MPS2 AN386 board. A port replaces this file.

use core::panic::PanicInfo;

use cortex_m::peripheral::SCB;
use cortex_m_rt::{ExceptionFrame, entry, exception};

/// UART 0, an Arm CMSDK APB UART, polled.
pub struct Serial(());

#[derive(Clone, Copy)]
enum Register {
    Data = 0x4000_4000,
    State = 0x4000_4004,
    Control = 0x4000_4008,
    BaudDivider = 0x4000_4010,
}

const TRANSMIT: u32 = 1 << 0;
const RECEIVE: u32 = 1 << 1;
const CLOCK_HZ: u32 = 25_000_000;
const BAUD: u32 = 115_200;

/// No interrupt is ever enabled, so one empty vector replaces the default table of 240.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".vector_table.interrupts")]
static __INTERRUPTS: [usize; 1] = [0];

#[entry]
fn start() -> ! {
    // SAFETY: this runs once, and nothing has allocated yet.
    unsafe { crate::ram::init_heap() };
    Register::BaudDivider.write(CLOCK_HZ / BAUD);
    Register::Control.write(TRANSMIT | RECEIVE);
    // Empties the receiver. QEMU delivers nothing until it has been read once.
    Register::Data.read();
    crate::run(Serial(()))
}

#[panic_handler]
fn panic(_: &PanicInfo<'_>) -> ! {
    SCB::sys_reset()
}

#[exception]
unsafe fn HardFault(_: &ExceptionFrame) -> ! {
    SCB::sys_reset()
}

impl Serial {
    /// Waits for a byte.
    pub fn read(&mut self) -> u8 {
        while Register::State.read() & RECEIVE == 0 {}
        Register::Data.read() as u8
    }

    /// Sends `bytes`.
    pub fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            while Register::State.read() & TRANSMIT != 0 {}
            Register::Data.write(byte.into());
        }
    }
}

impl Register {
    fn read(self) -> u32 {
        // SAFETY: each variant is the address of an aligned register, outside all Rust memory.
        unsafe { (self as usize as *const u32).read_volatile() }
    }

    fn write(self, value: u32) {
        // SAFETY: as for `read`.
        unsafe { (self as usize as *mut u32).write_volatile(value) }
    }
}
