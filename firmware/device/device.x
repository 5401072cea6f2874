/* The interrupts that cortex-m-rt should give default handlers: none. */
