/* `inspect TOKEN` asks a token, as its user, for each of its secrets, and prints the answers.
 * `inspect TOKEN LABEL FLAW` adds a MAC secret of zeros: `extractable`, `readable` or `sound`.
 * `inspect TOKEN --rename LABEL` gives its public keys that label.
 * `inspect TOKEN --certificate LABEL FILE` removes them, and adds a certificate with the id 01.
 */
#include "pkcs11.h"

enum { IS_SENSITIVE = 0x11 };
static char yes = 1;

static ul log_in(const char *label) {
    ul slots[32], count = 32, session;
    char padded[33], *pin = getenv("FLEETKEY_PIN");
    snprintf(padded, sizeof padded, "%-32s", label);
    if (REAL(C_Initialize, void *)(NULL) || REAL(C_GetSlotList, char, ul *, ul *)(1, slots, &count))
        exit(1);
    while (count--) {
        TokenInfo info;
        if (REAL(C_GetTokenInfo, ul, void *)(slots[count], &info)) exit(1);
        if (memcmp(info.label, padded, 32)) continue;
        if (REAL(C_OpenSession, ul, ul, void *, void *, ul *)(slots[count], 6, 0, 0, &session) ||
            REAL(C_Login, ul, ul, void *, ul)(session, 1, pin, strlen(pin)))
            exit(1);
        return session;
    }
    exit(1);
}

static void report(ul session, ul class, const char *name) {
    ul keys[32], copy;
    Attribute wanted = {CLASS, &class, sizeof class};
    for (ul count = search(session, &wanted, keys); count--;) {
        char bytes[256], extractable = 1, derives = 1;
        Attribute value = {VALUE, bytes, sizeof bytes}, derive = {DERIVE, &yes, 1};
        Attribute flags[] = {{EXTRACTABLE, &extractable, 1}, {DERIVE, &derives, 1}};
        ul key = keys[count], read = REAL(C_GetAttributeValue, ul, ul, void *, ul)(session, key, &value, 1);
        REAL(C_GetAttributeValue, ul, ul, void *, ul)(session, key, flags, 2);
        int changes = !REAL(C_SetAttributeValue, ul, ul, void *, ul)(session, key, &derive, 1) ||
                      !REAL(C_CopyObject, ul, ul, void *, ul, ul *)(session, key, &derive, 1, &copy);
        printf("%s: %s%s%s%s\n", name, read == IS_SENSITIVE ? "refused" : "readable",
               extractable ? " extractable" : "", derives ? " derives" : "", changes ? " changes" : "");
    }
}

static int plant(ul session, char *label, const char *flaw) {
    ul class = SECRET_KEY, generic = GENERIC_SECRET, key;
    char value[32] = {0}, extractable = !strcmp(flaw, "extractable");
    char sensitive = strcmp(flaw, "readable") != 0;
    Attribute template[] = {
        {CLASS, &class, sizeof class},  {KEY_TYPE, &generic, sizeof generic},
        {TOKEN, &yes, 1},               {LABEL, label, strlen(label)},
        {VALUE, value, sizeof value},   {EXTRACTABLE, &extractable, 1},
        {SENSITIVE, &sensitive, 1},
    };
    return REAL(C_CreateObject, ul, void *, ul, ul *)(session, template, 7, &key) != 0;
}

/* With no label, it removes them. */
static int rename_public(ul session, char *label) {
    ul class = PUBLIC_KEY, keys[32], fault = 0;
    Attribute wanted = {CLASS, &class, sizeof class}, name = {LABEL, label, label ? strlen(label) : 0};
    for (ul count = search(session, &wanted, keys); count--;)
        fault |= label ? REAL(C_SetAttributeValue, ul, ul, void *, ul)(session, keys[count], &name, 1)
                       : REAL(C_DestroyObject, ul, ul)(session, keys[count]);
    return fault != 0;
}

static int add_certificate(ul session, char *label, const char *file) {
    ul class = CERTIFICATE, x509 = 0, made;
    char der[4096];
    Attribute template[] = {
        {CLASS, &class, sizeof class}, {CERTIFICATE_TYPE, &x509, sizeof x509},
        {TOKEN, &yes, 1},              {LABEL, label, strlen(label)},
        {ID, "\x01", 1},               {SUBJECT, "\x30\x00", 2},
        {VALUE, der, fread(der, 1, sizeof der, fopen(file, "rb"))},
    };
    return rename_public(session, NULL) || REAL(C_CreateObject, ul, void *, ul, ul *)(session, template, 7, &made);
}

int main(int count, char **arguments) {
    ul session = log_in(arguments[1]);
    if (count == 5) return add_certificate(session, arguments[3], arguments[4]);
    if (count == 4 && !strcmp(arguments[2], "--rename")) return rename_public(session, arguments[3]);
    if (count == 4) return plant(session, arguments[2], arguments[3]);
    report(session, PRIVATE_KEY, "signing key");
    report(session, SECRET_KEY, "MAC secret");
}
