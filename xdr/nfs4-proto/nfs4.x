/*
 * NFS version 4 on the wire: minor versions 0 (RFC 7530), 1 (RFC 8881) and 2 (RFC 7862), and
 * extended attributes (RFC 8276). Numbers and field order are the protocol's; the names are ours.
 *
 * Operations that Glamour does not offer (pNFS, directory delegations, copies between servers)
 * have a number here and no arguments: a server stops at them without decoding further.
 */

const NFS_PROGRAM = 100003;
const NFS_VERSION = 4;
const PROC_NULL = 0;
const PROC_COMPOUND = 1;

const HANDLE_BYTES_MAX = 128;
const OWNER_BYTES_MAX = 1024;
const BITMAP_WORDS_MAX = 64;

enum status {
    OK = 0, PERM = 1, NOENT = 2, IO = 5, NXIO = 6, ACCESS = 13, EXIST = 17, XDEV = 18,
    NOTDIR = 20, ISDIR = 21, INVAL = 22, FBIG = 27, NOSPC = 28, ROFS = 30, MLINK = 31,
    NAMETOOLONG = 63, NOTEMPTY = 66, DQUOT = 69, STALE = 70,
    BADHANDLE = 10001, BAD_COOKIE = 10003, NOTSUPP = 10004, TOOSMALL = 10005,
    SERVERFAULT = 10006, BADTYPE = 10007, DELAY = 10008, SAME = 10009, DENIED = 10010,
    EXPIRED = 10011, LOCKED = 10012, GRACE = 10013, FHEXPIRED = 10014, SHARE_DENIED = 10015,
    WRONGSEC = 10016, CLID_INUSE = 10017, RESOURCE = 10018, MOVED = 10019,
    NOFILEHANDLE = 10020, MINOR_VERS_MISMATCH = 10021, STALE_CLIENTID = 10022,
    STALE_STATEID = 10023, OLD_STATEID = 10024, BAD_STATEID = 10025, BAD_SEQID = 10026,
    NOT_SAME = 10027, LOCK_RANGE = 10028, SYMLINK = 10029, RESTOREFH = 10030,
    LEASE_MOVED = 10031, ATTRNOTSUPP = 10032, NO_GRACE = 10033, RECLAIM_BAD = 10034,
    RECLAIM_CONFLICT = 10035, BADXDR = 10036, LOCKS_HELD = 10037, OPENMODE = 10038,
    BADOWNER = 10039, BADCHAR = 10040, BADNAME = 10041, BAD_RANGE = 10042,
    LOCK_NOTSUPP = 10043, OP_ILLEGAL = 10044, DEADLOCK = 10045, FILE_OPEN = 10046,
    ADMIN_REVOKED = 10047, CB_PATH_DOWN = 10048,
    /* 4.1 */
    BADIOMODE = 10049, BADLAYOUT = 10050, BAD_SESSION_DIGEST = 10051, BADSESSION = 10052,
    BADSLOT = 10053, COMPLETE_ALREADY = 10054, CONN_NOT_BOUND_TO_SESSION = 10055,
    DELEG_ALREADY_WANTED = 10056, BACK_CHAN_BUSY = 10057, LAYOUTTRYLATER = 10058,
    LAYOUTUNAVAILABLE = 10059, NOMATCHING_LAYOUT = 10060, RECALLCONFLICT = 10061,
    UNKNOWN_LAYOUTTYPE = 10062, SEQ_MISORDERED = 10063, SEQUENCE_POS = 10064,
    REQ_TOO_BIG = 10065, REP_TOO_BIG = 10066, REP_TOO_BIG_TO_CACHE = 10067,
    RETRY_UNCACHED_REP = 10068, UNSAFE_COMPOUND = 10069, TOO_MANY_OPS = 10070,
    OP_NOT_IN_SESSION = 10071, HASH_ALG_UNSUPP = 10072, CLIENTID_BUSY = 10074,
    PNFS_IO_HOLE = 10075, SEQ_FALSE_RETRY = 10076, BAD_HIGH_SLOT = 10077, DEADSESSION = 10078,
    ENCR_ALG_UNSUPP = 10079, PNFS_NO_LAYOUT = 10080, NOT_ONLY_OP = 10081, WRONG_CRED = 10082,
    WRONG_TYPE = 10083, DIRDELEG_UNAVAIL = 10084, REJECT_DELEG = 10085, RETURNCONFLICT = 10086,
    DELEG_REVOKED = 10087,
    /* 4.2 */
    PARTNER_NOTSUPP = 10088, PARTNER_NO_AUTH = 10089, UNION_NOTSUPP = 10090,
    OFFLOAD_DENIED = 10091, WRONG_LFS = 10092, BADLABEL = 10093, OFFLOAD_NO_REQS = 10094,
    NOXATTR = 10095, XATTR2BIG = 10096
};

enum opcode {
    ACCESS = 3, CLOSE = 4, COMMIT = 5, CREATE = 6, DELEGPURGE = 7, DELEGRETURN = 8, GETATTR = 9,
    GETFH = 10, LINK = 11, LOCK = 12, LOCKT = 13, LOCKU = 14, LOOKUP = 15, LOOKUPP = 16,
    NVERIFY = 17, OPEN = 18, OPENATTR = 19, OPEN_CONFIRM = 20, OPEN_DOWNGRADE = 21, PUTFH = 22,
    PUTPUBFH = 23, PUTROOTFH = 24, READ = 25, READDIR = 26, READLINK = 27, REMOVE = 28,
    RENAME = 29, RENEW = 30, RESTOREFH = 31, SAVEFH = 32, SECINFO = 33, SETATTR = 34,
    SETCLIENTID = 35, SETCLIENTID_CONFIRM = 36, VERIFY = 37, WRITE = 38, RELEASE_LOCKOWNER = 39,
    /* 4.1 */
    BACKCHANNEL_CTL = 40, BIND_CONN_TO_SESSION = 41, EXCHANGE_ID = 42, CREATE_SESSION = 43,
    DESTROY_SESSION = 44, FREE_STATEID = 45, GET_DIR_DELEGATION = 46, GETDEVICEINFO = 47,
    GETDEVICELIST = 48, LAYOUTCOMMIT = 49, LAYOUTGET = 50, LAYOUTRETURN = 51,
    SECINFO_NO_NAME = 52, SEQUENCE = 53, SET_SSV = 54, TEST_STATEID = 55, WANT_DELEGATION = 56,
    DESTROY_CLIENTID = 57, RECLAIM_COMPLETE = 58,
    /* 4.2 */
    ALLOCATE = 59, COPY = 60, COPY_NOTIFY = 61, DEALLOCATE = 62, IO_ADVISE = 63,
    LAYOUTERROR = 64, LAYOUTSTATS = 65, OFFLOAD_CANCEL = 66, OFFLOAD_STATUS = 67,
    READ_PLUS = 68, SEEK = 69, WRITE_SAME = 70, CLONE = 71,
    GETXATTR = 72, SETXATTR = 73, LISTXATTRS = 74, REMOVEXATTR = 75,
    ILLEGAL = 10044
};

/* ---- Shared types ---- */

typedef unsigned int bitmap<BITMAP_WORDS_MAX>;
typedef opaque filehandle<HANDLE_BYTES_MAX>;
typedef opaque component<>;
typedef component pathname<>;
typedef opaque verifier[8];
typedef opaque session_id[16];

struct stateid { unsigned int seqid; opaque other[12]; };
struct state_owner { unsigned hyper client_id; opaque name<OWNER_BYTES_MAX>; };
struct change_info { bool atomic; unsigned hyper before; unsigned hyper after; };
struct net_address { opaque netid<>; opaque address<>; };

/* ---- Attributes ---- */

enum attr {
    SUPPORTED_ATTRS = 0, TYPE = 1, FH_EXPIRE_TYPE = 2, CHANGE = 3, SIZE = 4, LINK_SUPPORT = 5,
    SYMLINK_SUPPORT = 6, NAMED_ATTR = 7, FSID = 8, UNIQUE_HANDLES = 9, LEASE_TIME = 10,
    RDATTR_ERROR = 11, ACL = 12, ACLSUPPORT = 13, ARCHIVE = 14, CANSETTIME = 15,
    CASE_INSENSITIVE = 16, CASE_PRESERVING = 17, CHOWN_RESTRICTED = 18, FILEHANDLE = 19,
    FILEID = 20, FILES_AVAIL = 21, FILES_FREE = 22, FILES_TOTAL = 23, FS_LOCATIONS = 24,
    HIDDEN = 25, HOMOGENEOUS = 26, MAXFILESIZE = 27, MAXLINK = 28, MAXNAME = 29, MAXREAD = 30,
    MAXWRITE = 31, MIMETYPE = 32, MODE = 33, NO_TRUNC = 34, NUMLINKS = 35, OWNER = 36,
    OWNER_GROUP = 37, QUOTA_AVAIL_HARD = 38, QUOTA_AVAIL_SOFT = 39, QUOTA_USED = 40, RAWDEV = 41,
    SPACE_AVAIL = 42, SPACE_FREE = 43, SPACE_TOTAL = 44, SPACE_USED = 45, SYSTEM = 46,
    TIME_ACCESS = 47, TIME_ACCESS_SET = 48, TIME_BACKUP = 49, TIME_CREATE = 50, TIME_DELTA = 51,
    TIME_METADATA = 52, TIME_MODIFY = 53, TIME_MODIFY_SET = 54, MOUNTED_ON_FILEID = 55,
    /* 4.1 */
    DIR_NOTIF_DELAY = 56, DIRENT_NOTIF_DELAY = 57, DACL = 58, SACL = 59, CHANGE_POLICY = 60,
    FS_STATUS = 61, FS_LAYOUT_TYPES = 62, LAYOUT_HINT = 63, LAYOUT_TYPES = 64,
    LAYOUT_BLKSIZE = 65, LAYOUT_ALIGNMENT = 66, FS_LOCATIONS_INFO = 67, MDSTHRESHOLD = 68,
    RETENTION_GET = 69, RETENTION_SET = 70, RETENTEVT_GET = 71, RETENTEVT_SET = 72,
    RETENTION_HOLD = 73, MODE_SET_MASKED = 74, SUPPATTR_EXCLCREAT = 75, FS_CHARSET_CAP = 76,
    /* 4.2 */
    CLONE_BLKSIZE = 77, SPACE_FREED = 78, CHANGE_ATTR_TYPE = 79, SEC_LABEL = 80,
    MODE_UMASK = 81, XATTR_SUPPORT = 82
};

/* The values of the attributes in `mask`, one after another in the order of their numbers. */
struct fattr { bitmap mask; opaque values<>; };

enum file_type {
    REGULAR = 1, DIRECTORY = 2, BLOCK_DEVICE = 3, CHAR_DEVICE = 4, SYMLINK = 5, SOCKET = 6,
    FIFO = 7, ATTR_DIRECTORY = 8, NAMED_ATTR = 9
};

const FH_PERSISTENT = 0;
const CHANGE_TYPE_MONOTONIC = 0;

struct time { hyper seconds; unsigned int nanos; };
enum time_how { SERVER_TIME = 0, CLIENT_TIME = 1 };
union set_time switch (time_how how) { case SERVER_TIME: void; case CLIENT_TIME: time time; };
struct fsid { unsigned hyper major; unsigned hyper minor; };
struct device { unsigned int major; unsigned int minor; };
struct mode_umask { unsigned int mode; unsigned int umask; };
typedef opaque server_name<>;
struct fs_location { server_name servers<>; pathname root_path; };
struct fs_locations { pathname fs_root; fs_location locations<>; };

/* ---- Handles and names ---- */

const ACCESS_READ = 0x01;
const ACCESS_LOOKUP = 0x02;
const ACCESS_MODIFY = 0x04;
const ACCESS_EXTEND = 0x08;
const ACCESS_DELETE = 0x10;
const ACCESS_EXECUTE = 0x20;
const ACCESS_XATTR_READ = 0x40;
const ACCESS_XATTR_WRITE = 0x80;
const ACCESS_XATTR_LIST = 0x100;

struct access_ok { unsigned int supported; unsigned int access; };

union create_type switch (file_type type) {
    case SYMLINK: opaque target<>;
    case BLOCK_DEVICE: device block;
    case CHAR_DEVICE: device character;
    case SOCKET: void;
    case FIFO: void;
    case DIRECTORY: void;
    default: void;
};
struct create_args { create_type kind; component name; fattr attrs; };
struct create_ok { change_info change; bitmap attrs_set; };

struct readdir_args {
    unsigned hyper cookie;
    verifier cookie_verifier;
    unsigned int dir_count;
    unsigned int max_count;
    bitmap attrs;
};
struct dir_entry { unsigned hyper cookie; component name; fattr attrs; dir_entry *next; };
struct readdir_ok { verifier cookie_verifier; dir_entry *entries; bool eof; };

struct rename_args { component from; component to; };
struct rename_ok { change_info source; change_info target; };

struct setattr_args { stateid stateid; fattr attrs; };
struct setattr_res { status status; bitmap attrs_set; };

enum flavor { NONE = 0, SYS = 1, GSS = 6 };
struct gss_info { opaque oid<>; unsigned int qop; unsigned int service; };
union secinfo switch (flavor flavor) { case NONE: void; case SYS: void; case GSS: gss_info info; };
typedef secinfo secinfo_list<>;
enum secinfo_style { CURRENT = 0, PARENT = 1 };

/* ---- Opens ---- */

const SHARE_READ = 1;
const SHARE_WRITE = 2;
const SHARE_BOTH = 3;
const SHARE_WANT_MASK = 0xff00;
const SHARE_WANT_READ_DELEG = 0x0100;
const SHARE_WANT_NO_DELEG = 0x0400;
const SHARE_WANT_CANCEL = 0x0500;
const SHARE_WANT_SIGNAL_WHEN_AVAILABLE = 0x10000;
const SHARE_WANT_PUSH_WHEN_UNCONTENDED = 0x20000;

const OPEN_RESULT_CONFIRM = 0x2;
const OPEN_RESULT_POSIX_LOCKS = 0x4;
const OPEN_RESULT_MAY_NOTIFY_LOCK = 0x20;

enum create_mode { UNCHECKED = 0, GUARDED = 1, EXCLUSIVE = 2, EXCLUSIVE_WITH_ATTRS = 3 };
struct verifier_and_attrs { verifier verifier; fattr attrs; };
union create_how switch (create_mode mode) {
    case UNCHECKED: fattr unchecked;
    case GUARDED: fattr guarded;
    case EXCLUSIVE: verifier verifier;
    case EXCLUSIVE_WITH_ATTRS: verifier_and_attrs both;
};

enum delegation_type { NONE = 0, READ = 1, WRITE = 2, NONE_BECAUSE = 3 };
enum claim_type {
    NAME = 0, PREVIOUS = 1, DELEGATE_CURRENT = 2, DELEGATE_PREVIOUS = 3,
    HANDLE = 4, DELEGATE_CURRENT_HANDLE = 5, DELEGATE_PREVIOUS_HANDLE = 6
};
struct delegated_name { stateid stateid; component name; };
union open_claim switch (claim_type claim) {
    case NAME: component name;
    case PREVIOUS: delegation_type delegation;
    case DELEGATE_CURRENT: delegated_name current;
    case DELEGATE_PREVIOUS: component previous;
    case HANDLE: void;
    case DELEGATE_CURRENT_HANDLE: stateid stateid;
    case DELEGATE_PREVIOUS_HANDLE: void;
};

struct open_args {
    unsigned int seqid;
    unsigned int share_access;
    unsigned int share_deny;
    state_owner owner;
    create_how *create;
    open_claim claim;
};

enum no_delegation_reason {
    NOT_WANTED = 0, CONTENTION = 1, RESOURCE = 2, NOT_SUPPORTED_FOR_TYPE = 3,
    WRITE_NOT_SUPPORTED_FOR_TYPE = 4, NO_UPGRADE = 5, NO_DOWNGRADE = 6, CANCELLED = 7,
    IS_DIRECTORY = 8
};
union no_delegation switch (no_delegation_reason reason) {
    case CONTENTION: bool will_push;
    case RESOURCE: bool will_signal;
    default: void;
};
struct ace { unsigned int kind; unsigned int flags; unsigned int access; opaque who<>; };
struct read_delegation { stateid stateid; bool recall; ace permissions; };
enum limit_type { SIZE = 1, BLOCKS = 2 };
struct block_limit { unsigned int blocks; unsigned int block_bytes; };
union space_limit switch (limit_type type) {
    case SIZE: unsigned hyper size;
    case BLOCKS: block_limit blocks;
};
struct write_delegation { stateid stateid; bool recall; space_limit limit; ace permissions; };
union open_delegation switch (delegation_type type) {
    case NONE: void;
    case READ: read_delegation read;
    case WRITE: write_delegation write;
    case NONE_BECAUSE: no_delegation why;
};

struct open_ok {
    stateid stateid;
    change_info change;
    unsigned int flags;
    bitmap attrs_set;
    open_delegation delegation;
};

struct open_confirm_args { stateid stateid; unsigned int seqid; };
struct open_downgrade_args {
    stateid stateid;
    unsigned int seqid;
    unsigned int share_access;
    unsigned int share_deny;
};
struct close_args { unsigned int seqid; stateid stateid; };

/* ---- Locks ---- */

enum lock_type { READ = 1, WRITE = 2, READ_WAIT = 3, WRITE_WAIT = 4 };

struct new_locker {
    unsigned int open_seqid;
    stateid open_stateid;
    unsigned int lock_seqid;
    state_owner owner;
};
struct known_locker { stateid stateid; unsigned int seqid; };
enum locker_type { KNOWN = 0, NEW = 1 };
union locker switch (locker_type type) { case KNOWN: known_locker known; case NEW: new_locker first; };

struct lock_args {
    lock_type kind;
    bool reclaim;
    unsigned hyper offset;
    unsigned hyper length;
    locker locker;
};
struct lockt_args { lock_type kind; unsigned hyper offset; unsigned hyper length; state_owner owner; };
struct locku_args {
    lock_type kind;
    unsigned int seqid;
    stateid stateid;
    unsigned hyper offset;
    unsigned hyper length;
};
struct lock_denied { unsigned hyper offset; unsigned hyper length; lock_type kind; state_owner owner; };
union lock_res switch (status status) {
    case OK: stateid stateid;
    case DENIED: lock_denied holder;
    default: void;
};
union lockt_res switch (status status) { case OK: void; case DENIED: lock_denied holder; default: void; };

/* ---- File data ---- */

enum stable_how { UNSTABLE = 0, DATA_SYNC = 1, FILE_SYNC = 2 };
enum content_type { DATA = 0, HOLE = 1 };

struct read_args { stateid stateid; unsigned hyper offset; unsigned int count; };
struct read_ok { bool eof; opaque data<>; };
struct data_content { unsigned hyper offset; opaque data<>; };
struct hole_content { unsigned hyper offset; unsigned hyper length; };
union content switch (content_type type) { case DATA: data_content data; case HOLE: hole_content hole; };
struct read_plus_ok { bool eof; content contents<>; };

struct write_args { stateid stateid; unsigned hyper offset; stable_how stable; opaque data<>; };
struct write_ok { unsigned int count; stable_how committed; verifier verifier; };
struct commit_args { unsigned hyper offset; unsigned int count; };

struct space_args { stateid stateid; unsigned hyper offset; unsigned hyper length; };
struct seek_args { stateid stateid; unsigned hyper offset; content_type what; };
struct seek_ok { bool eof; unsigned hyper offset; };

struct clone_args {
    stateid source_stateid;
    stateid target_stateid;
    unsigned hyper source_offset;
    unsigned hyper target_offset;
    unsigned hyper count;
};
enum netloc_type { NAME = 1, URL = 2, ADDRESS = 3 };
union netloc switch (netloc_type type) {
    case NAME: opaque name<>;
    case URL: opaque url<>;
    case ADDRESS: net_address address;
};
struct copy_args { clone_args range; bool consecutive; bool synchronous; netloc source_servers<16>; };
struct copy_ok {
    stateid callback<1>;
    unsigned hyper count;
    stable_how committed;
    verifier verifier;
    bool consecutive;
    bool synchronous;
};

/* ---- Extended attributes ---- */

typedef opaque xattr_key<>;
enum setxattr_how { EITHER = 0, CREATE = 1, REPLACE = 2 };
struct setxattr_args { setxattr_how how; xattr_key key; opaque value<>; };
struct listxattrs_args { unsigned hyper cookie; unsigned int max_count; };
struct listxattrs_ok { unsigned hyper cookie; xattr_key keys<>; bool eof; };

/* ---- Clients, 4.0 ---- */

struct client_owner { verifier verifier; opaque name<OWNER_BYTES_MAX>; };
struct setclientid_args {
    client_owner owner;
    unsigned int callback_program;
    net_address callback_address;
    unsigned int callback_ident;
};
struct client_confirmation { unsigned hyper client_id; verifier verifier; };
union setclientid_res switch (status status) {
    case OK: client_confirmation confirmation;
    case CLID_INUSE: net_address user;
    default: void;
};

/* ---- Clients and sessions, 4.1 ---- */

const EXCHANGE_MOVED_REFER = 0x1;
const EXCHANGE_MOVED_MIGRATE = 0x2;
const EXCHANGE_FENCE_OPS = 0x4;
const EXCHANGE_BIND_PRINCIPAL = 0x100;
const EXCHANGE_NON_PNFS = 0x10000;
const EXCHANGE_PNFS_MASK = 0x70000;
const EXCHANGE_UPDATE = 0x40000000;
const EXCHANGE_CONFIRMED = 0x80000000;

enum protection_type { NONE = 0, MACHINE = 1, SSV = 2 };
struct protected_ops { bitmap must_enforce; bitmap must_allow; };
typedef opaque oid<>;
struct ssv_parameters {
    protected_ops ops;
    oid hash_algorithms<16>;
    oid encryption_algorithms<16>;
    unsigned int window;
    unsigned int handle_count;
};
union protection switch (protection_type type) {
    case NONE: void;
    case MACHINE: protected_ops ops;
    case SSV: ssv_parameters ssv;
};
union protection_granted switch (protection_type type) { case NONE: void; case MACHINE: protected_ops ops; };
struct implementation { opaque domain<>; opaque name<>; time date; };

struct exchange_id_args {
    client_owner owner;
    unsigned int flags;
    protection protection;
    implementation implementation<1>;
};
struct server_owner { unsigned hyper minor; opaque major<OWNER_BYTES_MAX>; };
struct exchange_id_ok {
    unsigned hyper client_id;
    unsigned int sequence;
    unsigned int flags;
    protection_granted protection;
    server_owner owner;
    opaque scope<OWNER_BYTES_MAX>;
    implementation implementation<1>;
};

const SESSION_PERSIST = 0x1;
const SESSION_BACK_CHANNEL = 0x2;
const SESSION_RDMA = 0x4;

struct channel_attrs {
    unsigned int header_pad_bytes;
    unsigned int request_bytes;
    unsigned int response_bytes;
    unsigned int cached_response_bytes;
    unsigned int operations;
    unsigned int slots;
    unsigned int rdma_reads<1>;
};
struct callback_sys {
    unsigned int stamp;
    opaque machine<255>;
    unsigned int uid;
    unsigned int gid;
    unsigned int groups<16>;
};
struct callback_gss { unsigned int service; opaque server_handle<>; opaque client_handle<>; };
union callback_security switch (flavor flavor) {
    case NONE: void;
    case SYS: callback_sys sys;
    case GSS: callback_gss gss;
};
struct callback_parameters { unsigned int program_number; callback_security security<16>; };

struct create_session_args {
    unsigned hyper client_id;
    unsigned int sequence;
    unsigned int flags;
    channel_attrs fore;
    channel_attrs back;
    callback_parameters callback;
};
struct create_session_ok {
    session_id session;
    unsigned int sequence;
    unsigned int flags;
    channel_attrs fore;
    channel_attrs back;
};

/* A reply carries only the first three. */
enum direction { FORE = 1, BACK = 2, BOTH = 3, BACK_OR_BOTH = 7 };
struct connection_binding { session_id session; direction direction; bool rdma; };

struct sequence_args {
    session_id session;
    unsigned int sequence;
    unsigned int slot;
    unsigned int highest_slot;
    bool cache_this;
};
const SEQUENCE_CB_PATH_DOWN = 0x1;
const SEQUENCE_ADMIN_STATE_REVOKED = 0x20;
const SEQUENCE_RECALLABLE_STATE_REVOKED = 0x40;
const SEQUENCE_LEASE_MOVED = 0x80;

struct sequence_ok {
    session_id session;
    unsigned int sequence;
    unsigned int slot;
    unsigned int highest_slot;
    unsigned int target_highest_slot;
    unsigned int flags;
};

struct set_ssv_args { opaque ssv<>; opaque digest<>; };
typedef stateid stateid_list<>;
typedef status status_list<>;

/* ---- Results that are a value or a bare error ---- */

union access_res switch (status status) { case OK: access_ok ok; default: void; };
union binding_res switch (status status) { case OK: connection_binding ok; default: void; };
union bytes_res switch (status status) { case OK: opaque ok<>; default: void; };
union change_res switch (status status) { case OK: change_info ok; default: void; };
union commit_res switch (status status) { case OK: verifier ok; default: void; };
union copy_res switch (status status) { case OK: copy_ok ok; default: void; };
union create_res switch (status status) { case OK: create_ok ok; default: void; };
union create_session_res switch (status status) { case OK: create_session_ok ok; default: void; };
union exchange_id_res switch (status status) { case OK: exchange_id_ok ok; default: void; };
union getattr_res switch (status status) { case OK: fattr ok; default: void; };
union listxattrs_res switch (status status) { case OK: listxattrs_ok ok; default: void; };
union open_res switch (status status) { case OK: open_ok ok; default: void; };
union read_res switch (status status) { case OK: read_ok ok; default: void; };
union read_plus_res switch (status status) { case OK: read_plus_ok ok; default: void; };
union readdir_res switch (status status) { case OK: readdir_ok ok; default: void; };
union rename_res switch (status status) { case OK: rename_ok ok; default: void; };
union secinfo_res switch (status status) { case OK: secinfo_list ok; default: void; };
union seek_res switch (status status) { case OK: seek_ok ok; default: void; };
union sequence_res switch (status status) { case OK: sequence_ok ok; default: void; };
union stateid_res switch (status status) { case OK: stateid ok; default: void; };
union test_stateid_res switch (status status) { case OK: status_list ok; default: void; };
union write_res switch (status status) { case OK: write_ok ok; default: void; };

/* ---- COMPOUND ---- */

union op switch (opcode opcode) {
    case ACCESS: unsigned int access;
    case CLOSE: close_args close;
    case COMMIT: commit_args commit;
    case CREATE: create_args create;
    case DELEGPURGE: unsigned hyper delegpurge;
    case DELEGRETURN: stateid delegreturn;
    case GETATTR: bitmap getattr;
    case GETFH: void;
    case LINK: component link;
    case LOCK: lock_args lock;
    case LOCKT: lockt_args lockt;
    case LOCKU: locku_args locku;
    case LOOKUP: component lookup;
    case LOOKUPP: void;
    case NVERIFY: fattr nverify;
    case OPEN: open_args open;
    case OPENATTR: bool openattr;
    case OPEN_CONFIRM: open_confirm_args open_confirm;
    case OPEN_DOWNGRADE: open_downgrade_args open_downgrade;
    case PUTFH: filehandle putfh;
    case PUTPUBFH: void;
    case PUTROOTFH: void;
    case READ: read_args read;
    case READDIR: readdir_args readdir;
    case READLINK: void;
    case REMOVE: component remove;
    case RENAME: rename_args rename;
    case RENEW: unsigned hyper renew;
    case RESTOREFH: void;
    case SAVEFH: void;
    case SECINFO: component secinfo;
    case SETATTR: setattr_args setattr;
    case SETCLIENTID: setclientid_args setclientid;
    case SETCLIENTID_CONFIRM: client_confirmation setclientid_confirm;
    case VERIFY: fattr verify;
    case WRITE: write_args write;
    case RELEASE_LOCKOWNER: state_owner release_lockowner;
    case BACKCHANNEL_CTL: callback_parameters backchannel_ctl;
    case BIND_CONN_TO_SESSION: connection_binding bind_conn_to_session;
    case EXCHANGE_ID: exchange_id_args exchange_id;
    case CREATE_SESSION: create_session_args create_session;
    case DESTROY_SESSION: session_id destroy_session;
    case FREE_STATEID: stateid free_stateid;
    case SECINFO_NO_NAME: secinfo_style secinfo_no_name;
    case SEQUENCE: sequence_args sequence;
    case SET_SSV: set_ssv_args set_ssv;
    case TEST_STATEID: stateid_list test_stateid;
    case DESTROY_CLIENTID: unsigned hyper destroy_clientid;
    case RECLAIM_COMPLETE: bool one_fs;
    case ALLOCATE: space_args allocate;
    case COPY: copy_args copy;
    case DEALLOCATE: space_args deallocate;
    case READ_PLUS: read_args read_plus;
    case SEEK: seek_args seek;
    case CLONE: clone_args clone;
    case GETXATTR: xattr_key getxattr;
    case SETXATTR: setxattr_args setxattr;
    case LISTXATTRS: listxattrs_args listxattrs;
    case REMOVEXATTR: xattr_key removexattr;
    default: void;
};

/* The default arm serves every operation whose result is only a status. */
union op_result switch (opcode opcode) {
    case ACCESS: access_res access;
    case CLOSE: stateid_res close;
    case COMMIT: commit_res commit;
    case CREATE: create_res create;
    case GETATTR: getattr_res getattr;
    case GETFH: bytes_res getfh;
    case LINK: change_res link;
    case LOCK: lock_res lock;
    case LOCKT: lockt_res lockt;
    case LOCKU: stateid_res locku;
    case OPEN: open_res open;
    case OPEN_CONFIRM: stateid_res open_confirm;
    case OPEN_DOWNGRADE: stateid_res open_downgrade;
    case READ: read_res read;
    case READDIR: readdir_res readdir;
    case READLINK: bytes_res readlink;
    case REMOVE: change_res remove;
    case RENAME: rename_res rename;
    case SECINFO: secinfo_res secinfo;
    case SETATTR: setattr_res setattr;
    case SETCLIENTID: setclientid_res setclientid;
    case WRITE: write_res write;
    case BIND_CONN_TO_SESSION: binding_res bind_conn_to_session;
    case EXCHANGE_ID: exchange_id_res exchange_id;
    case CREATE_SESSION: create_session_res create_session;
    case SECINFO_NO_NAME: secinfo_res secinfo_no_name;
    case SEQUENCE: sequence_res sequence;
    case TEST_STATEID: test_stateid_res test_stateid;
    case COPY: copy_res copy;
    case READ_PLUS: read_plus_res read_plus;
    case SEEK: seek_res seek;
    case GETXATTR: bytes_res getxattr;
    case SETXATTR: change_res setxattr;
    case LISTXATTRS: listxattrs_res listxattrs;
    case REMOVEXATTR: change_res removexattr;
    default: status status;
};

/* Each header is followed by `count` values of `op` or `op_result`, to be decoded one at a time. */
struct compound_header { opaque tag<>; unsigned int minor_version; unsigned int count; };
struct compound_result_header { status status; opaque tag<>; unsigned int count; };

/* ---- Callbacks: only those that we make. They use NFS's two procedure numbers. ---- */

const CALLBACK_VERSION = 1;

enum callback_opcode { GETATTR = 3, RECALL = 4, SEQUENCE = 11, NOTIFY_LOCK = 13, ILLEGAL = 10044 };

struct callback_getattr_args { filehandle handle; bitmap attrs; };
struct recall_args { stateid stateid; bool truncate; filehandle handle; };
struct notify_lock_args { filehandle handle; state_owner owner; };
/* A list of referring calls comes last, and ours is always empty. */
struct callback_sequence_args { sequence_args sequence; unsigned int referring_count; };
struct callback_sequence_ok {
    session_id session;
    unsigned int sequence;
    unsigned int slot;
    unsigned int highest_slot;
    unsigned int target_highest_slot;
};
union callback_sequence_res switch (status status) { case OK: callback_sequence_ok ok; default: void; };

union callback_op switch (callback_opcode opcode) {
    case GETATTR: callback_getattr_args getattr;
    case RECALL: recall_args recall;
    case SEQUENCE: callback_sequence_args sequence;
    case NOTIFY_LOCK: notify_lock_args notify_lock;
};
union callback_result switch (callback_opcode opcode) {
    case GETATTR: getattr_res getattr;
    case SEQUENCE: callback_sequence_res sequence;
    default: status status;
};
struct callback_compound {
    opaque tag<>;
    unsigned int minor_version;
    unsigned int ident;
    callback_op ops<2>;
};
struct callback_reply { status status; opaque tag<>; callback_result results<2>; };
