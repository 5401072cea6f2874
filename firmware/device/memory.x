/* A part with 256 KB of flash and 64 KB of RAM, at the addresses of the MPS2 AN386 board. */
MEMORY
{
  FLASH : ORIGIN = 0x00000000, LENGTH = 256K
  RAM   : ORIGIN = 0x20000000, LENGTH = 64K
}

/* The stack comes first, so an overflow runs off the bottom of RAM and faults before it can
   corrupt anything. Statics follow it, and the heap takes the rest. */
SECTIONS
{
  .stack (NOLOAD) :
  {
    _stack_end = .;
    . += STACK_BYTES;
    _stack_start = .;
  } > RAM
}
