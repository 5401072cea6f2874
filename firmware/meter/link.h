/* The serial line to the gateway. docs/firmware.md gives its frames. */
#ifndef LINK_H
#define LINK_H

#include "fleetkey.h"

/* These have the types of the callbacks in fleetkey.h. */
int link_send(void *context, const fleetkey_request *request, fleetkey_reply *reply);
int link_receive(void *context, uint8_t *bytes, size_t capacity, size_t *size);

/* Gives the gateway a line for its log, cut to one frame. */
void link_say(const char *line);

/* Says that a visit is over. Returns whether the gateway asks for another. */
bool link_done(void);

#endif
