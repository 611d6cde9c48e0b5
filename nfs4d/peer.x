/*
 * What the NFS servers of a cell say to each other. Each message follows a PEER_VERSION.
 *
 * The front is the server that a client talks to, and the holder the one that has the fileset.
 */

const PEER_VERSION = 1;
const NAME_BYTES_MAX = 1024;
const ADDRESS_BYTES_MAX = 64;

typedef opaque name<NAME_BYTES_MAX>;
typedef string address<ADDRESS_BYTES_MAX>;
typedef opaque state_key[12];

struct object { unsigned hyper id; unsigned hyper generation; };
struct file { unsigned hyper space; object object; };

/* A service address, and which of its holders a client came to. */
struct term { unsigned hyper service; unsigned hyper number; };

/* Tells apart the ids that a client gets at a service address. Within a run, later ones are greater. */
struct enrolment { term term; unsigned int incarnation; unsigned hyper serial; };

/* A client, as any server knows it. */
struct introduction {
    name name;
    opaque verifier[8];
    unsigned int minor_version;
    unsigned int *uid;
    /* A digest of the Kerberos principal that has made it. */
    unsigned hyper *kerberos;
    address address;
    /* All from which it may speak. */
    address addresses<8>;
    /* What the sender calls it. */
    unsigned hyper id;
    /* Since it got that id, and since it was last heard from. */
    unsigned hyper age_ms;
    unsigned hyper silent_ms;
    /* How long it may be silent, by what the server that it talks to has told it. */
    unsigned hyper lease_ms;
    bool may_reclaim;
    enrolment *enrolment;
};

/* ---- Forwarding ---- */

/* A current or saved filehandle. Without an object, the fileset's root. */
struct place {
    unsigned hyper fileset;
    object *object;
    unsigned hyper *covered;
    opaque stateid<16>;
    bool is_referral;
};

/* A Kerberos caller, as the front has proved it. */
struct proof { string principal<>; string user<>; unsigned int service; };

/* An RPC call as the front received it. `args` is a whole COMPOUND, or some of its operations. */
struct original {
    address peer;
    address local;
    opaque credential<>;
    proof *proof;
    bool is_tls;
    bool has_certificate;
    opaque args<>;
};

/* Names an update that must happen once, whichever server it is sent to. */
struct ticket {
    unsigned hyper id;
    /* That of the request itself, which differs if it has taken over an earlier one's. */
    unsigned hyper own;
    bool may_be_repeat;
};

struct run {
    /* Equal only when the same run is sent again. */
    opaque token[8];
    introduction *client;
    term *term;
    ticket *ticket;
    unsigned int minor_version;
    unsigned int room_bytes;
    unsigned int too_big;
    place *current;
    place *saved;
    /* The first handle's object is to be sought in the filesets that have this space. */
    unsigned hyper *alias_space;
    unsigned int count;
    original call;
};

/* The directories from a fileset's root down to one that has a junction. */
struct mount_path { unsigned hyper within; name dirs<>; };

typedef opaque stored_acl<>;
struct permissions { unsigned int mode; unsigned int uid; unsigned int gid; stored_acl *acl; };

enum question_kind { RUN = 1, WHOLE = 2, RENEW = 3, PROBE = 4, INSPECT = 5 };
union question_body switch (question_kind kind) {
    case RUN: run run;
    case WHOLE: original whole;
    case RENEW: introduction clients<>;
    case PROBE: unsigned hyper fileset;
    case INSPECT: mount_path path;
};

struct question {
    /* The holder's incarnation when the front last heard from it. */
    unsigned int *expected;
    question_body body;
};

/* The holder runs operations until one fails or leads out of its filesets. */
struct ran {
    unsigned int count;
    unsigned int status;
    opaque results<>;
    place *current;
    place *saved;
    /* The next operation's handle names an object that has left for another fileset of this space. */
    unsigned hyper *alias_space;
};

/* MUST_RECLAIM: the holder has restarted since the client got its id, and keeps its locks back. */
enum standing { HAS_NOTHING = 0, HAS_STATE = 1, MUST_RECLAIM = 2 };

enum answer_kind {
    RAN = 1, REPLIED = 2, RENEWED = 3, RESTARTED = 4, UNREADABLE = 5, RECLAIM_FIRST = 6,
    SERVED = 7, UNSERVED = 8, INSPECTED = 9, NO_SUCH_PATH = 10
};
union answer_body switch (answer_kind kind) {
    case RAN: ran ran;
    case REPLIED: opaque reply<>;
    case RENEWED: standing standings<>;
    /* Nothing was done. */
    case RESTARTED: void;
    case UNREADABLE: void;
    case RECLAIM_FIRST: void;
    case SERVED: void;
    case UNSERVED: void;
    /* The root first. */
    case INSPECTED: permissions directories<>;
    case NO_SUCH_PATH: void;
};

struct answer { unsigned int incarnation; answer_body body; };

/* ---- Handing a fileset over ---- */

struct share { unsigned int access; unsigned int deny; };
struct span { unsigned hyper first; unsigned hyper last; bool is_exclusive; };

struct packed_owner { name name; bool confirmed; unsigned int seqid; };

struct packed_locks {
    packed_owner owner;
    state_key key;
    unsigned int seqid;
    span spans<>;
};

struct packed_open {
    packed_owner owner;
    state_key key;
    unsigned int seqid;
    file file;
    share asked<>;
    unsigned int *reader;
    unsigned int *writer;
    packed_locks locks<>;
};

struct packed_client { introduction who; packed_open opens<>; };

/* What a client held before a restart, and has not reclaimed yet. */
struct packed_hold {
    unsigned hyper *service;
    name client;
    bool uses_sessions;
    opaque verifier[8];
    file file;
    unsigned int deny;
    span spans<>;
};

/* What a host was told at a junction in the fileset. */
struct packed_crossing {
    address address;
    unsigned hyper junction;
    unsigned hyper target;
    bool is_referral;
};

struct parcel {
    packed_client clients<>;
    packed_hold awaited<>;
    packed_crossing crossings<>;
};

/* The files that are not the fileset's after all stay with the sender. */
struct receipt { unsigned int incarnation; file declined<>; };

/* ---- Handing a service address over ---- */

struct placed_crossing { unsigned hyper within; packed_crossing crossing; };
struct legacy { placed_crossing crossings<>; };

struct bequest { unsigned hyper key; unsigned hyper ticket; unsigned int age_ms; };
struct will { bequest bequests<>; };
