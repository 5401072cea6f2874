/* The little of PKCS#11 that the two helpers need. SOFTHSM is the real module's path. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef unsigned long ul;
typedef struct { unsigned char version[2]; void *at[68]; } Functions;
typedef struct { char label[32], maker[32], model[16], serial[16]; ul flags, rest[16]; } TokenInfo;
typedef struct { ul type; void *value; ul length; } Attribute;

/* The real function `name`, whose parameters are of the types that follow. */
#define REAL(name, ...) ((ul (*)(__VA_ARGS__))dlsym(dlopen(SOFTHSM, RTLD_NOW), #name))
