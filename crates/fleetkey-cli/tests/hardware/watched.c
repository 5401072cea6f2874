/* SoftHSM, with what a real token has and it lacks. Files in the working folder steer it:
 *   logins    gains a byte for each PIN offered
 *   locked    the PIN is locked
 *   last-try  one more wrong PIN would lock it
 *   reset     sessions are forgotten, as when a token is pulled out and put back
 */
#include <unistd.h>

#include "pkcs11.h"

static int exists(const char *file) { return access(file, F_OK) == 0; }

static ul token_info(ul slot, TokenInfo *info) {
    ul result = REAL(C_GetTokenInfo, ul, void *)(slot, info);
    if (exists("locked")) info->flags |= 0x40000;   /* CKF_USER_PIN_LOCKED */
    if (exists("last-try")) info->flags |= 0x20000; /* CKF_USER_PIN_FINAL_TRY */
    return result;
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

ul C_GetFunctionList(Functions **list) {
    static Functions ours;
    ul result = REAL(C_GetFunctionList, void *)(list);
    ours = **list;
    ours.at[6] = token_info;
    ours.at[15] = session_info;
    ours.at[18] = login;
    *list = &ours;
    return result;
}
