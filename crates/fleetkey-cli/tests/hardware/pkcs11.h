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

enum { CLASS, TOKEN, PRIVATE, LABEL, VALUE = 0x11, CERTIFICATE_TYPE = 0x80, KEY_TYPE = 0x100 };
enum { SUBJECT = 0x101, ID, SENSITIVE, DECRYPT = 0x105, DERIVE = 0x10c, VALUE_LEN = 0x161 };
enum { EXTRACTABLE = 0x162, MODIFIABLE = 0x170, COPYABLE, EC_PARAMS = 0x180 };
enum { CERTIFICATE = 1, PUBLIC_KEY, PRIVATE_KEY, SECRET_KEY, GENERIC_SECRET = 0x10 };

/* Finds the objects that have this attribute, and gives their number. */
static ul search(ul session, Attribute *wanted, ul found[32]) {
    ul count;
    if (REAL(C_FindObjectsInit, ul, void *, ul)(session, wanted, 1) ||
        REAL(C_FindObjects, ul, ul *, ul, ul *)(session, found, 32, &count) ||
        REAL(C_FindObjectsFinal, ul)(session))
        exit(1);
    return count;
}
