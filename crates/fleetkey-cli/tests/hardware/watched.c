/* SoftHSM, with what a real token has and it lacks. Files in the working folder steer it:
 *   logins          gains a byte for each PIN offered
 *   locked          the PIN is locked
 *   last-try        one more wrong PIN would lock it
 *   reset           sessions are forgotten, as when a token is pulled out and put back
 *   hiccup          the next key is not made, for no fault of its template
 * Others make it refuse what some module refuses:
 *   named-curve     Ed25519 by its RFC 8410 number
 *   numbered-curve  Ed25519 by its name
 *   gnu-curve       (refuses nothing, but shows Ed25519 by GnuPG's number)
 *   typed-mac       a generic secret, and CKA_VALUE_LEN
 *   private-first   a public key before any private key
 *   short-messages  signing more than 3,134 bytes
 *   no-eddsa        Ed25519
 *   no-hmac         HMAC and its keys
 *   one-object      a search by class; a new secret replaces whatever has its label
 *   modifiable      CKA_MODIFIABLE false, and CKA_COPYABLE
 *   no-decrypt      CKA_DECRYPT
 *   no-wrap         C_WrapKey
 *   leaky           (refuses nothing, but makes every secret extractable)
 */
#include <unistd.h>

#include "pkcs11.h"

enum { GENERAL_ERROR = 5, TYPE_INVALID = 0x12, VALUE_INVALID = 0x13, DATA_LEN_RANGE = 0x21 };
enum { DEVICE_ERROR = 0x30, MECHANISM_INVALID = 0x70, CURVE_NOT_SUPPORTED = 0x140 };
enum { SHA256_HMAC = 0x251, SECRET_KEY_GEN = 0x350, EDWARDS_KEY_GEN = 0x1055, EDDSA = 0x1057 };

static int exists(const char *file) { return access(file, F_OK) == 0; }

static Attribute *attribute(Attribute *template, ul count, ul type) {
    while (count--)
        if (template[count].type == type) return &template[count];
    return NULL;
}

static int is_number(Attribute *found, ul value) { return found && *(ul *)found->value == value; }

static int lacks(ul mechanism) {
    if (mechanism == SHA256_HMAC || mechanism == SECRET_KEY_GEN) return exists("no-hmac");
    return (mechanism == EDDSA || mechanism == EDWARDS_KEY_GEN) && exists("no-eddsa");
}

/* Why an object of this template is not made, or 0. */
static ul admit(ul session, Attribute *template, ul count) {
#define GIVEN(type) attribute(template, count, type)
    static char yes = 1;
    ul found[32];
    Attribute *curve = GIVEN(EC_PARAMS), *modifiable = GIVEN(MODIFIABLE);
    if (unlink("hiccup") == 0) return DEVICE_ERROR;
    if (curve && curve->length == 5 && exists("named-curve")) return CURVE_NOT_SUPPORTED;
    if (curve && curve->length == 14 && exists("numbered-curve")) return GENERAL_ERROR;
    if (exists("typed-mac") && is_number(GIVEN(KEY_TYPE), GENERIC_SECRET)) return VALUE_INVALID;
    if (exists("typed-mac") && GIVEN(VALUE_LEN)) return TYPE_INVALID;
    if (exists("modifiable") && modifiable && !*(char *)modifiable->value) return VALUE_INVALID;
    if (exists("modifiable") && GIVEN(COPYABLE)) return TYPE_INVALID;
    if (exists("no-decrypt") && GIVEN(DECRYPT)) return TYPE_INVALID;
    if (exists("leaky") && GIVEN(EXTRACTABLE)) GIVEN(EXTRACTABLE)->value = &yes;
    if (exists("one-object") && !is_number(GIVEN(CLASS), PUBLIC_KEY))
        for (ul left = search(session, GIVEN(LABEL), found); left--;)
            REAL(C_DestroyObject, ul, ul)(session, found[left]);
    return 0;
}

static ul token_info(ul slot, TokenInfo *info) {
    ul result = REAL(C_GetTokenInfo, ul, void *)(slot, info);
    if (exists("locked")) info->flags |= 0x40000;   /* CKF_USER_PIN_LOCKED */
    if (exists("last-try")) info->flags |= 0x20000; /* CKF_USER_PIN_FINAL_TRY */
    return result;
}

static ul mechanisms(ul slot, ul *list, ul *count) {
    ul result = REAL(C_GetMechanismList, ul, ul *, ul *)(slot, list, count), kept = 0;
    if (result || !list) return result;
    for (ul at = 0; at < *count; at++)
        if (!lacks(list[at])) list[kept++] = list[at];
    *count = kept;
    return 0;
}

static ul session_info(ul session, void *info) {
    if (exists("reset")) return 0xb3; /* CKR_SESSION_HANDLE_INVALID */
    return REAL(C_GetSessionInfo, ul, void *)(session, info);
}

static ul login(ul session, ul user, void *pin, ul length) {
    FILE *log = fopen("logins", "a");
    fputc('.', log);
    fclose(log);
    return REAL(C_Login, ul, ul, void *, ul)(session, user, pin, length);
}

static ul create(ul session, Attribute *template, ul count, ul *made) {
    ul class = PRIVATE_KEY, found[32], refusal;
    Attribute private = {CLASS, &class, sizeof class};
    if (exists("private-first") && is_number(GIVEN(CLASS), PUBLIC_KEY) && !search(session, &private, found))
        return VALUE_INVALID;
    if ((refusal = admit(session, template, count))) return refusal;
    return REAL(C_CreateObject, ul, void *, ul, ul *)(session, template, count, made);
}

static ul read_attributes(ul session, ul object, Attribute *template, ul count) {
    static const char gnu[] = "\x06\x09\x2b\x06\x01\x04\x01\xda\x47\x0f\x01";
    if (!exists("gnu-curve") || count != 1 || template->type != EC_PARAMS)
        return REAL(C_GetAttributeValue, ul, ul, void *, ul)(session, object, template, count);
    template->length = sizeof gnu - 1;
    if (template->value) memcpy(template->value, gnu, template->length);
    return 0;
}

static ul start_search(ul session, Attribute *template, ul count) {
    if (exists("one-object") && GIVEN(LABEL)) template = GIVEN(LABEL), count = 1;
    return REAL(C_FindObjectsInit, ul, void *, ul)(session, template, count);
}

static ul sign(ul session, void *message, ul length, void *signature, ul *room) {
    ul result = REAL(C_Sign, ul, void *, ul, void *, ul *)(session, message, length, signature, room);
    return signature && length > 3134 && exists("short-messages") ? DATA_LEN_RANGE : result;
}

static ul generate(ul session, ul *mechanism, Attribute *template, ul count, ul *made) {
    ul generic = GENERIC_SECRET, bytes = 32, refusal;
    Attribute plain[32];
    if (lacks(*mechanism)) return MECHANISM_INVALID;
    if ((refusal = admit(session, template, count))) return refusal;
    if (exists("typed-mac")) { /* SoftHSM itself makes only the generic kind. */
        template = memcpy(plain, template, count * sizeof *template);
        GIVEN(KEY_TYPE)->value = &generic;
        template[count++] = (Attribute){VALUE_LEN, &bytes, sizeof bytes};
    }
    return REAL(C_GenerateKey, ul, void *, void *, ul, ul *)(session, mechanism, template, count, made);
}

static ul generate_pair(ul session, ul *mechanism, Attribute *public, ul publics, Attribute *private,
                        ul privates, ul *made_public, ul *made_private) {
    ul refusal;
    if (lacks(*mechanism)) return MECHANISM_INVALID;
    if ((refusal = admit(session, public, publics)) || (refusal = admit(session, private, privates)))
        return refusal;
    return REAL(C_GenerateKeyPair, ul, void *, void *, ul, void *, ul, ul *, ul *)(
        session, mechanism, public, publics, private, privates, made_public, made_private);
}

static ul unsupported(void) { return 0x54; }

ul C_GetFunctionList(Functions **list) {
    static Functions ours;
    ul result = REAL(C_GetFunctionList, void *)(list);
    ours = **list;
    ours.at[6] = token_info;
    ours.at[7] = mechanisms;
    ours.at[15] = session_info;
    ours.at[18] = login;
    ours.at[20] = create;
    if (exists("no-wrap")) ours.at[60] = unsupported;
    ours.at[24] = read_attributes;
    ours.at[26] = start_search;
    ours.at[43] = sign;
    ours.at[58] = generate;
    ours.at[59] = generate_pair;
    *list = &ours;
    return result;
}
