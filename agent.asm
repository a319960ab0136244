; PlanckClaw's agent: a router between three pairs of FIFOs. It lays out its own ELF,
; so `nasm -f bin agent.asm` and `bun build.ts` give the same bytes.
;
; Protocol (docs/protocol.md has all of it)
;   interact_in   channel TAB text LF        interact_out  channel TAB reply LF
;   brain_in      Messages request LF LF     brain_out     Messages response LF LF
;   claw_in       name TAB input LF          claw_out      result LF LF
;
; Orders. With the extensions on, the claw is asked before a turn and, if it wants, after each
; frame of the brain. Its answer is one JSON object, the orders, which stands until the next.
; The core decides nothing about them: where an order is absent, it does as the spec says.
;
; Memory map. Nothing is allocated, and a page costs nothing until it is touched.
;   BASE    this file: read and execute
;   LINE    the owner's message              ASIDE  a line that cut into it
;   HOOK    the last hook's frame            ANSWER the brain's frame
;   INPUT   a file, or a claw's frame; then a read buffer for each peer
;   VARS    below it the stack, around it the routine table and the variables
;   OUTPUT  what is being written: a request, history lines, a reply
;   PAST_END  below it, history as the messages of a request: it grows down, newest first
;
; Registers
;   rbp  VARS, always                        rdi   the write cursor; all above it is scratch
;   rsi  the read cursor                     ecx   the end of the bytes at rsi
;   ebx  a JSON object; in bl, a descriptor  dl    a conversion; visible text sets dh
;   r12  the file or setting at hand         r13   the folder in which files are opened
;   eax, ecx, r8 and r11 never survive a call; a routine names what else it clobbers.
;   Addresses fit in 32 bits, but for those in the environment.
;
; Two conventions keep it in one page
;   An "inline" routine takes the text that follows its call, and returns past it. The chief
;   one is `emit`, whose text is a template: a byte named _LIKE_THIS runs a routine.
;   The routines that are called most go through a table: `call [rbp+EMIT]` is 3 bytes, not 5.

bits 64
org 0x400000

BASE            equ 0x400000
KIB             equ 1024
MIB             equ 1024 * KIB
PAGE            equ 4 * KIB

TEXT_MAX        equ 128 * KIB           ; a message, soul.md, summary.md
LINE_MAX        equ 4 * TEXT_MAX        ; room for a channel and a fully escaped message
BATCH_MAX       equ 256 * KIB           ; history in one request
FRAME_MAX       equ 16 * MIB
FILE_MAX        equ 64 * MIB
ROUNDS_MAX      equ 25

LINE            equ BASE + MIB
ASIDE           equ LINE + LINE_MAX + PAGE
HOOK            equ ASIDE + LINE_MAX + PAGE
ANSWER          equ HOOK + FRAME_MAX + PAGE
INPUT           equ ANSWER + FRAME_MAX + PAGE + 256     ; a byte before it is written too
BUFFERS         equ INPUT + FILE_MAX + PAGE - 256
VARS            equ BUFFERS + MIB + KIB
OUT_AT          equ 116                 ; so that [rbp+OUT_AT], in 3 bytes, is OUTPUT
OUTPUT          equ VARS + OUT_AT
OUTPUT_END      equ OUTPUT + FRAME_MAX
PAST_END        equ OUTPUT_END + FILE_MAX + PAGE + BATCH_MAX    ; past scratch for the deepest JSON
DATA_SIZE       equ PAST_END - LINE

; Descriptors are fixed: `open` closes the one that it is about to get.
FILE            equ 0
STDERR          equ 2
INTERACT_IN     equ 3
INTERACT_OUT    equ 4
BRAIN_IN        equ 5                   ; and brain_out
CLAW_IN         equ 7                   ; and claw_out
TURN            equ 42                  ; the launcher's pipe: see `next_message`
NOBODY          equ 255

; A peer is the address of its read buffer, placed so that its low byte is its descriptor.
READ_AHEAD      equ 4000
INTERACT        equ BUFFERS + INTERACT_IN
BRAIN           equ BUFFERS + BRAIN_IN + 256 + PAGE
CLAW            equ BUFFERS + CLAW_IN + 256 + 2 * PAGE

; Variables, as offsets from rbp. The first four follow the table, in the order of `settings`.
MAX_LINES       equ 56
KEEP_LINES      equ 60
WINDOW_LINES    equ 64
EXTENSIONS      equ 68
NOTHING         equ 72                  ; stays 0: an absent value
ORDERS          equ 76
CHANNEL         equ 80                  ; the line at hand: its start, its text, its end
TEXT            equ 84
LINE_END        equ 88
HELD            equ 92                  ; bytes in LINE that wait for the rest of their line
CONTENT         equ 96                  ; the JSON content of the answer
FILE_START      equ 100
UNSAVED         equ 104                 ; a file that could not be written, until the owner is told
REPLY_TO        equ 108                 ; a byte: a descriptor
ROUNDS          equ 109                 ; a byte: rounds of tools left
CUT_OFF         equ 112                 ; the stop_reason that cut the answer short, or 0

; Conversions. A nibble is how many of `escape_letters` the source, or the result, knows.
FROM_WIRE       equ 0x03
FROM_JSON       equ 0x08
TO_WIRE         equ 0x30
TO_JSON         equ 0x70
TO_LINE         equ 0x80                ; no escapes; control characters are left out

TAB             equ 9
LF              equ 10
CR              equ 13
RICH            equ 0x1E                ; opens a claw's JSON reply
DROP_MARK       equ 0xFF180A00          ; FF 18 LF ends a line whose writer died
HOLD_MARK       equ 0xFF1A0A00          ; FF 1A LF holds a line while the next one cuts in

SYS_READ        equ 0
SYS_WRITE       equ 1
SYS_OPEN        equ 2
SYS_CLOSE       equ 3
SYS_LSEEK       equ 8
SYS_EXIT        equ 60
SYS_FSYNC       equ 74
SYS_RENAME      equ 82
SYS_PRCTL       equ 157
O_RDWR          equ 2
O_REPLACE       equ 0x241               ; O_WRONLY | O_CREAT | O_TRUNC
O_EXTEND        equ 0x442               ; O_RDWR | O_CREAT | O_APPEND
OWNER_ONLY      equ 0x180               ; mode 0600
SEEK_END        equ 2
ENOENT          equ 2
EX_CONFIG       equ 78                  ; tells the launcher that a restart will not help
PR_SECCOMP      equ 22
PR_NO_NEW_PRIVS equ 38

; ---------------------------------------------------------------- ELF headers

; Linux never reads the labelled fields, so they hold names. All names lie in the first 256
; bytes, and so `mov r12b` is enough to pick one.
elf:    db 0x7F, 'ELF', 2, 1, 1         ; 64-bit, little-endian
no_name:        db 0                    ; the System V ABI
soul_name:      db 'soul.md', 0         ; padding
        dw 2, 62                        ; an executable for x86-64
        dd 1
        dq start, segments - elf
summary_name:   db 'summary.md', 0, 0   ; e_shoff, e_flags
        dw 64, 56, 2                    ; with no sections, the header's last fields are left out
segments:
        dd 1, 5                         ; read and execute
        dq 0, BASE
the_message:    db 'Message', 0         ; p_paddr
        dq elf_end - elf, elf_end - elf
seccomp_name:   db 'seccomp', 0         ; p_align
        dd 1, 6                         ; read and write, zero-filled
        dq 0, LINE
escape_letters: db '\nt"rbf/'           ; p_paddr. The wire knows the first three. "/" is only read.
        dq 0, DATA_SIZE
escape_values:  db '\', LF, TAB, '"', CR, 8, 12, '/'    ; p_align
history_name:   db 'history.jsonl', 0
archive_name:   db 'archive.jsonl', 0
STAGED          equ '.tmp'

; ---------------------------------------------------------------- The routine table

; `start` unpacks `routines` into pointers at rbp+TABLE. These name them, in the same order.

; Placeholders in templates. The first ones stand for another template: see "Phrases".
_BREAK_         equ 0x80
_PARAGRAPH_     equ 0x81
_SYSTEM_        equ 0x82
_IS_            equ 0x83
_YOU_ARE_A_     equ 0x84
_ASSISTANT_     equ 0x85
_CONVERSATION_  equ 0x86
_THE_SUMMARY_   equ 0x87
_CANNOT_        equ 0x88
_OVER_          equ 0x89
_TOOL_          equ 0x8A
_LOAD_TO_KEEP_  equ 0x8B
_MESSAGES_      equ 0x8C
_ROLE_          equ 0x8D
_FROM_USER_     equ 0x8E
_FROM_MODEL_    equ 0x8F
_CONTENT_KEY_   equ 0x90
_RETURN_        equ 0x91                ; ends the template, and the routine that it is in
_MARK_          equ 0x92                ; notes where the cursor is, in r9d
_UNLESS_BLANK_  equ 0x93                ; goes back to the mark if the last text was blank
_IF_BLANK_      equ 0x94                ; goes back to the mark if it was not
_MEMBER_        equ 0x95                ; finds the key that follows, in the object at ebx
_ORDER_         equ 0x96                ; the same, in the orders
_NUMBER_        equ 0x97                ; takes the number at rsi, if there is one, into r14d
_NAME_          equ 0x98                ; the name at r12
_REQUEST_       equ 0x99                ; starts a request, up to the value of max_tokens
_MESSAGE_       equ 0x9A                ; the owner's text, and the end of its message
_ANSWER_        equ 0x9B                ; the answer's text, for the wire
_ANSWER_JSON_   equ 0x9C                ; the same for JSON, and the end of its message
_CONTENT_JSON_  equ 0x9D                ; the same for the content at rsi
_QUOTE_         equ 0x9E                ; the bytes from rsi to ecx, escaped
_STRING_        equ 0x9F                ; the inside of the JSON string at rsi
_OBJECT_        equ 0xA0                ; the JSON value at ebx
_VALUE_         equ 0xA1                ; the JSON value at rsi
_FILE_          equ 0xA2                ; the file at r12, escaped
_SUMMARY_       equ 0xA3
_LOAD_HISTORY_  equ 0xA4
_TELL_CLAW_     equ 0xA5                ; sends the claw all since the mark
_HEAR_CLAW_     equ 0xA6                ; reads its answer
_HEAR_ORDERS_   equ 0xA7                ; the same, as new orders
_SEND_          equ 0xA8                ; sends the reply
_FINISH_        equ 0xA9                ; sends the reply and ends the turn
_PARSE_         equ 0xAA

; Offsets from rbp, for calls.
TABLE           equ -128 - 8 * (_PARSE_ - _BREAK_)
PARSE           equ -128
EMIT            equ -120
REPLY           equ -112
PUT_BYTE        equ -104
MEMBER          equ -96
MEMBER_CONTENT  equ -88
SETTING         equ -80
EACH_BLOCK      equ -72
ADVANCE         equ -64
PEEK            equ -56
SKIP_VALUE      equ -48
GET_UNIT        equ -40
CONVERT_MESSAGE equ -32
CONVERT_CONTENT equ -24
OLDER_EXCHANGE  equ -16
READ_LINE       equ -8
WRITE_LINE      equ 0
READ            equ 8
SYS             equ 16
OPEN_FILE       equ 24
PUT_PATH        equ 32
STAGE           equ 40
COMMIT          equ 48

routines:
        dw break - elf, paragraph - elf, system - elf, is - elf
        dw you_are_a - elf, assistant - elf, conversation - elf, the_summary - elf
        dw cannot - elf, over - elf, tool - elf, load_to_keep - elf
        dw messages - elf, role - elf, from_user - elf, from_model - elf, content_key - elf
        dw return - elf, mark - elf, unless_blank - elf, if_blank - elf
        dw find_member - elf, find_order - elf, number - elf, put_name - elf
        dw put_request - elf, put_message - elf, put_answer - elf, put_answer_json - elf
        dw put_content_json - elf, quote - elf, put_string - elf, put_object - elf
        dw put_value - elf, put_file - elf, put_summary - elf, load_history - elf
        dw tell_claw - elf, hear_claw - elf, hear_orders - elf, send - elf, finish - elf
        dw parse - elf, emit - elf, reply - elf, put_byte - elf
        dw member - elf, member_content - elf, setting - elf, each_block - elf
        dw advance - elf, peek - elf, skip_value - elf, get_unit - elf
        dw convert_message - elf, convert_content - elf, older_exchange - elf
        dw read_line - elf, write_line - elf, read - elf, sys - elf
        dw open_file - elf, put_path - elf, stage - elf, commit - elf

; `start` reads on through these. A setting's default is written as an environment entry.
settings:
        db 'HISTORY_MAX=200', 0, 'HISTORY_KEEP=40', 0
        db 'HISTORY_WINDOW=', 0xFF, 0   ; FF: the same as the one before
        db 'PLANCKCLAW_EXTENSIONS=0', 0, 'PLANCKCLAW_FIFO_DIR=/tmp/planckclaw', 0
        db 'interact_in', 0, 'interact_out', 0, 'brain_in', 0, 'brain_out', 0
        db 'claw_in', 0, 'claw_out', 0, 'PLANCKCLAW_DIR=memory', 0

; ---------------------------------------------------------------- Start

start:  pop rax                         ; argc and argv, up to the environment
        test rax, rax
        jnz start
        mov ebp, VARS
        mov byte [rbp+REPLY_TO], STDERR
        mov edi, VARS + TABLE
        mov esi, routines
        mov eax, esi                    ; all routines share the upper bytes of this address
        mov cl, (settings - routines) / 2
.slot:  lodsw
        stosq
        loop .slot
        mov [rbp+ORDERS], esi           ; not an object, so there are no orders

.number:
        call [rbp+SETTING]
        cmp byte [rdx], 0xFF
        je .store
        push rsi
        push rdx
        pop rsi
        call number
        lodsb
        pop rsi
        test al, al
        jnz .bad
.store: mov eax, r14d
        stosd
        mov eax, [rbp+MAX_LINES]
        cmp eax, [rbp+KEEP_LINES]       ; 0 until it is stored
        jb .bad
        cmp dil, EXTENSIONS
        jbe .number

        ; O_RDWR never waits for the peer, and gives no EOF or SIGPIPE when the peer closes.
        call [rbp+SETTING]
        lea edi, [rbp+OUT_AT]
        mov bl, INTERACT_IN
.fifo:  call next_name
        push rsi
        push O_RDWR
        pop rsi
        call open
        pop rsi
        cmp al, bl
.bad:   jne cannot_use
        inc ebx
        cmp bl, CLAW_IN + 1
        jbe .fifo
        call [rbp+SETTING]

        mov r12d, seccomp_name
        mov bl, PR_NO_NEW_PRIVS         ; its other arguments must be 0; r8 and r10 still are
        push 1
        pop rsi
        xor edx, edx
        mov al, SYS_PRCTL
        call [rbp+SYS]
        push filter                     ; struct sock_fprog
        push FILTER_LENGTH
        push rsp
        pop rdx
        mov bl, PR_SECCOMP
        inc esi                         ; SECCOMP_MODE_FILTER
        mov al, SYS_PRCTL
        call [rbp+SYS]
        jnz .bad
        ; falls through

; ---------------------------------------------------------------- A turn

; Reads one line, a byte at a time, and puts its channel in the TURN pipe until the reply is
; ready. So if this process dies, the launcher knows whom to tell, and every message that had
; not begun is still in the FIFO.
next_message:
        mov esp, VARS + TABLE
        mov edi, LINE
        mov ecx, [rbp+HELD]
        xor eax, eax
.line:  mov [rbp+HELD], eax
        mov [rbp+CHANNEL], edi
        lea r8d, [rdi+LINE_MAX]
        add edi, ecx
        mov ebx, INTERACT
        push 1
        pop rdx
        call [rbp+READ_LINE]
        mov ecx, edi
        mov [rbp+LINE_END], ecx
        mov edi, [rbp+CHANNEL]
        sub ecx, edi
        shl eax, 8
        cmp eax, DROP_MARK
        je next_message
        cmp eax, HOLD_MARK
        jne .whole
        lea eax, [rcx-3]
        xor ecx, ecx
        mov edi, ASIDE
        jmp .line
.whole: mov esi, edi
        mov al, TAB
        repne scasb
        jne next_message
        mov [rbp+TEXT], edi
        mov bl, TURN
        call write_to_cursor
        mov qword [rbp+REPLY_TO], INTERACT_OUT + 256 * ROUNDS_MAX       ; ROUNDS and CUT_OFF too

        lea edi, [rbp+OUT_AT]
        push FROM_WIRE
        pop rdx
        call [rbp+CONVERT_MESSAGE]
        jnz .size
        call [rbp+REPLY]
        db 'Empty message.', _FINISH_
.size:  mov r12b, the_message - elf
        call check_size

        cmp byte [rbp+EXTENSIONS], 0
        je ask
        mov esi, [rbp+CHANNEL]
        mov ecx, [rbp+TEXT]
        dec ecx
        call [rbp+EMIT]
        db _MARK_, '__turn__', TAB, '{"channel', _IS_, _QUOTE_, '","text', _IS_, _MESSAGE_
        db _TELL_CLAW_, _HEAR_ORDERS_, 0
        ; falls through

; Builds the request: the soul, the summary, the tools, the newest history and the message.
; History is gathered while the claw lists its tools. Nothing between the two can end the turn.
ask:    mov r12b, soul_name - elf
        mov r14d, [rbp+WINDOW_LINES]
        call [rbp+EMIT]
        db _REQUEST_, '1024', _SYSTEM_, _FILE_
        db _MARK_, _YOU_ARE_A_, 'helpful personal ', _ASSISTANT_, '.', _IF_BLANK_
        db _MARK_, '\n---\n', _CONVERSATION_, _THE_SUMMARY_, _UNLESS_BLANK_
        db _MARK_, _BREAK_, _ORDER_, 'system"', _STRING_, _UNLESS_BLANK_, '"'
        db _ORDER_, 'window"', _NUMBER_, _LOAD_HISTORY_
        db _MARK_, '__list_', _TOOL_, 's__', _TELL_CLAW_, 0
        mov r11d, PAST_END              ; the exchanges that fit are gathered from r10d to here
        push r11
.older: mov r10d, r11d
        sub r14d, 2
        jc .tools
        call [rbp+OLDER_EXCHANGE]
        jc .tools
        cmp r11d, PAST_END - BATCH_MAX
        jae .older

.tools: call [rbp+EMIT]
        db _HEAR_CLAW_, _PARSE_, 0
        lodsb
        cmp al, '['
        jne .history
        call [rbp+PEEK]
        cmp al, ']'
        je .history
        call [rbp+EMIT]
        db ',"', _TOOL_, 's":', _OBJECT_, 0

.history:
        call [rbp+EMIT]
        db _MESSAGES_, 0
        mov esi, r10d
        pop rcx
        sub ecx, esi
        rep movsb
        call [rbp+EMIT]
        db _FROM_USER_, _ORDER_, 'blocks"', 0
        cmp byte [rsi], '['
        jne .text
        call [rbp+EMIT]
        db _VALUE_, '}', 0
        jmp think
.text:  call [rbp+EMIT]
        db '"', _ORDER_, 'context"', _PARAGRAPH_, _MESSAGE_, 0
        ; falls through

; Asks the brain, and runs the tools that it calls, until it answers. The request only grows,
; so within a turn the model always sees the same prefix.
think:  call ask_brain
        cmp al, 't'                     ; tool_use
        jne save
        dec byte [rbp+ROUNDS]
        jns .round
        call [rbp+REPLY]
        db 'Stopped at 25 ', _TOOL_, ' rounds.', _FINISH_
.round: mov ebx, [rbp+CONTENT]
        call [rbp+EMIT]
        db ',', _FROM_MODEL_, _OBJECT_, '},', _FROM_USER_, '[', 0
        mov ecx, run_tool
        push rdi
        call [rbp+EACH_BLOCK]
        pop rax
        cmp eax, edi
        je save                         ; there were no calls
        dec edi                         ; the last comma
        call [rbp+EMIT]
        db ']}', 0
        jmp think

; Makes the exchange durable, and only then replies.
save:   lea edi, [rbp+OUT_AT]
        call [rbp+EMIT]
        db LF, _MARK_, _ORDER_, 'store"', 0
        push FROM_JSON
        pop rdx
        call [rbp+CONVERT_CONTENT]
        jnz .lines
        call [rbp+EMIT]
        db _FROM_USER_, '"', _MESSAGE_, LF, _FROM_MODEL_, '"', _ANSWER_JSON_, LF, 0
        test dh, dh
        jnz .lines
        call [rbp+REPLY]
        db 'The model gave no answer.', _FINISH_
.lines: mov r12b, history_name - elf
        mov esi, r9d
        mov ecx, edi
        call append
        mov r14d, [rbp+MAX_LINES]
        call [rbp+REPLY]
        db _ANSWER_, _SEND_, _LOAD_TO_KEEP_, 0
        ; falls through

; Once history is past r14d lines, moves all but HISTORY_KEEP of them into the summary and the
; archive, a batch at a time. History is replaced last: a failure or a kill loses nothing.
; The order `keep` stands for both numbers.
compact:
.count: cmp esi, ebx
        je .done
        dec ebx
        cmp byte [rbx], LF
        jne .count
        dec r14d
        jns .count
.batch: mov r14d, [rbp+KEEP_LINES]
        call [rbp+EMIT]
        db _REQUEST_, '2048', _SYSTEM_, _YOU_ARE_A_, 'memory compaction ', _ASSISTANT_
        db '. Summarize the following conversation, preserving: key facts about the user, their '
        db 'preferences, decisions made, ongoing projects, and important context. Be concise but '
        db 'complete. Output only the summary, no preamble."', _MESSAGES_, _FROM_USER_
        db '"EXISTING ', _THE_SUMMARY_, _BREAK_, _CONVERSATION_, 'TO SUMMARIZE:\n'
        db _LOAD_TO_KEEP_, 0
        push rbx                        ; for `stage`
        ; Walk back past the lines to keep, then on until the rest fits or is one exchange.
        lea r15d, [rsi+BATCH_MAX]
        push 0                          ; where history is cut
.older: push rbx
        call [rbp+OLDER_EXCHANGE]
        pop rcx
        jc .oldest
        sub r14d, 2
        jns .older
        pop rax
        push rcx
        cmp ecx, r15d
        ja .older
.oldest:
        pop rcx
        push rcx
        test ecx, ecx
.done:  jz next_message
        cmp ecx, r15d
        cmova ecx, r15d                 ; an outsize exchange is summarized from its start
        mov esi, [rbp+FILE_START]
        call [rbp+EMIT]
        db _QUOTE_, '"}', 0
        call ask_brain
        je .done                        ; cut off
        lea edi, [rbp+OUT_AT]
        push FROM_JSON
        pop rdx
        call convert_answer
        jz .done
        call check_size

        pop rsi
        pop rcx
        push rsi
        call [rbp+STAGE]
        mov r12b, summary_name - elf
        lea esi, [rbp+OUT_AT]
        mov ecx, edi
        call [rbp+STAGE]
        mov r12b, archive_name - elf
        mov esi, [rbp+FILE_START]
        pop rcx
        call append
        mov r12b, summary_name - elf
        call [rbp+COMMIT]
        mov r12b, history_name - elf
        call [rbp+COMMIT]
        jmp .batch

; ---------------------------------------------------------------- Brain and claw

; Closes the request in OUTPUT, sends it, and leaves it open for more messages.
; out: CONTENT; eax four letters of the stop_reason; ZF if cut off   clobbers: ebx, edx, rsi
ask_brain:
        push rdi
        call [rbp+EMIT]
        db ']}', LF, 0
        lea esi, [rbp+OUT_AT]
        mov ebx, BRAIN
        call [rbp+WRITE_LINE]
        mov ecx, ANSWER
        call hear
        pop rdi
        call [rbp+EMIT]
        db _PARSE_, _MARK_, _ORDER_, 'round"', _STRING_, 0
        test dh, dh
        jz .frame
        call [rbp+EMIT]                 ; from here on, the new orders stand for the frame
        db TAB, _OBJECT_, _TELL_CLAW_, _HEAR_ORDERS_, _MEMBER_, 'again"', 0
        cmp byte [rsi], 't'
        je ask
.frame: call [rbp+MEMBER]
        db 'error"'
        cmp al, '"'
        je .error
        call [rbp+MEMBER_CONTENT]
        jnc .content
.error: call [rbp+MEMBER]
        db 'message"'
        mov [rbp+CONTENT], esi
        call [rbp+REPLY]
        db "I'm temporarily unavailable.", _MARK_, ' ', _ANSWER_, _UNLESS_BLANK_, _FINISH_
.content:
        mov [rbp+CONTENT], esi
        call [rbp+MEMBER]
        db 'stop_reason"'
        mov eax, [rsi+1]
        cmp al, 'm'                     ; max_tokens, model_context_window_exceeded
        je .cut
        cmp eax, 'refu'                 ; refusal
        jne .done
        mov [rbp+CONTENT], ebx          ; neither a string nor an array: there is no answer
.cut:   mov [rbp+CUT_OFF], esi
.done:  ret

; If block ebx is a tool call, runs it and writes its tool_result and a comma.
run_tool:
        call [rbp+MEMBER]
        db 'type"'
        cmp dword [rsi+6], 'use"'       ; of "tool_use"
        jne ask_brain.done
        call [rbp+EMIT]                 ; escaped, a name cannot hold a TAB or a second line
        db '{"type', _IS_, _TOOL_, '_result","', _TOOL_, '_use_id', _IS_
        db _MEMBER_, 'id"', _STRING_, _CONTENT_KEY_
        db _MARK_, _MEMBER_, 'name"', _STRING_, TAB, _MEMBER_, 'input"', 0
        cmp byte [rsi], '{'
        jne .refuse
        cmp word [r9], '__'
        je .refuse
        call [rbp+EMIT]
        db _VALUE_, _TELL_CLAW_, _HEAR_CLAW_, 0
        cmp byte [rbp+EXTENSIONS], 0
        je .plain
        cmp byte [rsi], RICH
        je .rich
.plain: call [rbp+EMIT]
        db '"', _QUOTE_, '"},', _RETURN_
.rich:  inc esi
        call [rbp+PARSE]
        call [rbp+MEMBER_CONTENT]
        jc .refuse
        call [rbp+EMIT]
        db _VALUE_, _MEMBER_, 'is_error"', 0
        cmp byte [rsi], 't'
        je .failed
        jmp .close
.refuse:
        mov edi, r9d
        call [rbp+EMIT]
        db '"Invalid call"', 0
.failed:
        call [rbp+EMIT]
        db ',"is_error":true', 0
.close: call [rbp+EMIT]
        db '},', _RETURN_

; Sends the claw the line from the mark to rdi, and takes it back out of OUTPUT.   clobbers: edx, rsi
tell_claw:
        push rbx
        mov bl, CLAW_IN
        mov esi, r9d
        push rsi
        call [rbp+WRITE_LINE]
        pop rdi
        pop rbx
        ret

; Takes the claw's next frame as the orders. A `reply` in them ends the turn.
; out: ebx the orders   clobbers: edx, rsi
hear_orders:
        mov ecx, HOOK
        call hear_claw_into
        inc esi                         ; past RICH
        call [rbp+PARSE]
        mov [rbp+ORDERS], ebx
        call [rbp+MEMBER]
        db 'reply"'
        mov [rbp+CONTENT], esi
        cmp al, '"'
        je answer
        ret

; Reads the claw's next frame. See `hear`.
hear_claw:
        mov ecx, INPUT
hear_claw_into:
        mov ebx, CLAW
        ; falls through

; Reads one frame from peer ebx into ecx. An outsize one is read to its end, to keep the pipe in step.
; out: rsi to ecx the frame   clobbers: ebx, edx
hear:   push rdi
        push rcx
        mov edi, ecx
        lea r8d, [rdi+FRAME_MAX+3]
        inc ebx
        mov edx, READ_AHEAD
        xor eax, eax
.line:  call [rbp+READ_LINE]
        cmp ah, al
        jne .line
        cmp edi, r8d
        je frame_too_large
        lea ecx, [rdi-2]
        pop rsi
        pop rdi
        ret

; Copies a line from peer ebx to rdi, which stops moving at r8d. A peer's buffer is filled edx
; bytes at a time, and opens with two pointers: the start and the end of what is unread.
; out: eax shifted up to hold the last four bytes   clobbers: rsi
read_line:
        shl eax, 8
        mov esi, [rbx]
        cmp esi, [rbx+4]
        jne .have
        push rax
        lea esi, [rbx+8]
        call [rbp+READ]
        jle exit
        add eax, esi
        mov [rbx+4], eax
        pop rax
.have:  lodsb
        mov [rbx], esi
        mov [rdi], al
        cmp edi, r8d
        jb .fits
        mov dh, READ_AHEAD / 256        ; the line is lost anyway, so the rest is read in bulk
.fits:  adc edi, 0
        cmp al, LF
        jne read_line
        ret

; ---------------------------------------------------------------- Replies and failures

; Ends the turn, from any depth of the stack.
finish: push next_message
        ; falls through

; Sends the reply in OUTPUT. A turn has one: later ones, from `compact`, go to nobody.
; Before the first turn, it goes to stderr and ends the process.
send:   mov esi, [rbp+CUT_OFF]
        test esi, esi
        jz .whole
        call [rbp+EMIT]
        db _BREAK_, '[Cut off: ', _STRING_, ']', 0
.whole: mov ecx, [rbp+UNSAVED]
        jrcxz .saved
        mov r12d, ecx
        call [rbp+EMIT]
        db _BREAK_, '[', _CANNOT_, 'write ', _NAME_, ']', 0
.saved: mov bl, TURN
        mov esi, edi
        mov edx, edi                    ; more than any pipe holds
        call [rbp+READ]
        mov bl, [rbp+REPLY_TO]
        lea esi, [rbp+OUT_AT]
        call [rbp+WRITE_LINE]
        js write_all.done
        mov byte [rbp+REPLY_TO], NOBODY
        mov [rbp+UNSAVED], edx
        cmp bl, STDERR
        jne write_all.done
exit:   mov bl, EX_CONFIG
        mov al, SYS_EXIT
        jmp [rbp+SYS]

; Writes to descriptor bl the bytes from rsi: to rdi and an LF, to rdi, or to ecx.
; out: SF on failure, else edx 0   clobbers: rsi
write_line:
        mov al, LF
        call [rbp+PUT_BYTE]
write_to_cursor:
        mov ecx, edi
write_all:
        cmp edi, OUTPUT_END
        jae frame_too_large
        mov edx, ecx
        sub edx, esi
.more:  mov al, SYS_WRITE
        call [rbp+SYS]
        js .done
        add esi, eax
        sub edx, eax
        jnz .more
.done:  ret

; Fails if OUTPUT holds more than TEXT_MAX bytes.
check_size:
        cmp edi, OUTPUT + TEXT_MAX
        jbe write_all.done
too_large:
        call [rbp+REPLY]
        db _NAME_, ' is', _OVER_, '128 KiB.', _FINISH_
frame_too_large:
        call [rbp+REPLY]
        db 'Frame', _OVER_, '16 MiB.', _FINISH_
cannot_use:
        call [rbp+REPLY]
        db _CANNOT_, 'use ', _NAME_, _FINISH_

; ---------------------------------------------------------------- Files

; Appends rsi to ecx, whole lines with an LF before them, to the file at r12, and syncs it.
; clobbers: ebx, edx, rsi
append: push rsi
        push rcx
        mov esi, O_EXTEND
        call [rbp+OPEN_FILE]
        or rsi, -1
        push SEEK_END
        pop rdx
        mov al, SYS_LSEEK
        call [rbp+SYS]
        mov esi, edi
        call [rbp+READ]
        pop rcx
        pop rsi
        jle write_and_sync
        cmp byte [rdi], LF
        je write_and_sync
        dec esi                         ; end the torn line first
        jmp write_and_sync

; Renames the staged file over the one at r12.   clobbers: ebx, edx, rsi
commit: push rdi
        mov ecx, STAGED
        call [rbp+PUT_PATH]
        push rdi
        xor ecx, ecx
        call [rbp+PUT_PATH]
        pop rsi
        pop rdi
        mov al, SYS_RENAME
        call sys_path
        js unsaved
        mov r12b, no_name - elf         ; the folder itself
        xor esi, esi
        call [rbp+OPEN_FILE]
        jmp sync

; Writes rsi to ecx under the name at r12 plus ".tmp", and syncs it.   clobbers: ebx, edx, rsi
stage:  push rsi
        push rcx
        mov esi, O_REPLACE
        mov ecx, STAGED
        mov bl, FILE
        call open.suffixed
        pop rcx
        pop rsi
write_and_sync:
        call write_all
        js unsaved
sync:   mov al, SYS_FSYNC
        call [rbp+SYS]
        js unsaved
        ret

; Gives up on a write to the file at r12. The next reply that is sent says so.
unsaved:
        mov [rbp+UNSAVED], r12d
answer: call [rbp+REPLY]
        db _ANSWER_, _FINISH_

; Opens r13/r12 with flags esi, as FILE or as descriptor bl. If that fails, so does whatever is
; done with the descriptor next.   out: eax   clobbers: edx
open_file:
        mov bl, FILE
open:   xor ecx, ecx
.suffixed:
        push rdi
        call [rbp+PUT_PATH]
        pop rdi
        mov al, SYS_CLOSE
        call [rbp+SYS]
        mov edx, OWNER_ONLY
        mov al, SYS_OPEN
sys_path:
        push rdi
        jmp sys.call

; Reads up to edx bytes from descriptor bl into rsi.
read:   mov al, SYS_READ
        ; falls through

; Makes system call al with bl, rsi and rdx; or with the path at rdi.   out: eax, SF on failure
sys:    push rdi
        movzx edi, bl
.call:  movzx eax, al
        syscall
        pop rdi
        test eax, eax
        ret

; Writes r13/r12, the four letters or NULs in ecx, and a NUL. The order `folder` goes between
; the two.   clobbers: edx
put_path:
        push rcx
        push rsi
        mov rax, r13
        call put_text
        call [rbp+EMIT]
        db '/', _ORDER_, 'folder"', _STRING_, _NAME_, 0
        pop rsi
        pop rax
        stosq
        ret

; Reads history.jsonl, or the file at r12, into INPUT. A missing file is an empty one.
; out: eax its size; rsi to ecx and ebx its bytes, less a byte-order mark, between LFs
load_history:
        mov r12b, history_name - elf
load:   xor esi, esi
        call [rbp+OPEN_FILE]
        mov esi, INPUT
        add eax, ENOENT
        jz .loaded
        mov edx, FILE_MAX
        call [rbp+READ]
        cmp eax, edx
        jae cannot_use                  ; as does any error
.loaded:
        lea ecx, [rsi+rax*1]            ; without a scale, assemblers differ on the encoding
        mov ebx, ecx
        mov word [rcx], LF * 256 + LF
        mov edx, [rsi]
        shl edx, 8
        cmp edx, 0xBFBBEF00
        jne .start
        add esi, 3
.start: mov [rbp+FILE_START], esi
        mov byte [rsi-1], LF
        ret

; ---------------------------------------------------------------- History

; Steps back from ebx to a user's line and the assistant's line that answers it, passing over
; lines that are damaged, blank or without a partner. Each is written at rdi as a message with
; only a role and text, and is then moved down in front of the newer ones, which start at r10d.
; out: ebx the user's line, r11d its message; CF if there is none   clobbers: edx, rsi
older_exchange:
        xor r11d, r11d
.line:  mov ecx, ebx
.back:  dec ebx
        cmp ebx, [rbp+FILE_START]
        jb .done
        cmp byte [rbx-1], LF
        jne .back
        push rbx
        push rdi
        mov esi, ebx
        call [rbp+EMIT]
        db _PARSE_, _MEMBER_, 'role"', 0
        xor edx, edx
        lodsd
        cmp eax, '"use'
        je .user
        cmp eax, '"ass'
        jne .written
        call [rbp+EMIT]
        db _FROM_MODEL_, '"', 0
        jmp .text
.user:  call [rbp+EMIT]
        db _FROM_USER_, '"', _MEMBER_, 'date"', _PARAGRAPH_, _MEMBER_, 'note"', _PARAGRAPH_, 0
.text:  call [rbp+MEMBER_CONTENT]
        call [rbp+EMIT]
        db _CONTENT_JSON_, ',', 0
.written:
        mov ecx, edi
        pop rdi
        pop rbx
        test dh, dh
.next:  jz .line
        mov al, [rdi+9]
        cmp al, 'u'                     ; of {"role":"user
        cmovne r11d, r10d               ; an answer begins the exchange anew
        test r11d, r11d
        jz .next
        sub ecx, edi
        sub r11d, ecx
        push rdi
        mov esi, edi
        mov edi, r11d
        rep movsb
        pop rdi
        cmp al, 'a'
        je .next
.done:  ret

; ---------------------------------------------------------------- Reading JSON

; Checks that rsi to ecx is one JSON value. The other JSON routines rely on that.
; out: ebx and rsi the value, al its first byte; if it is none, NOTHING
parse:  push qword [rcx]
        mov byte [rcx], 0               ; for the time being: no value goes on past a NUL
        push rcx
        call [rbp+PEEK]
        mov ebx, esi
        call [rbp+SKIP_VALUE]
        pop rcx
        pop qword [rcx]
        jc .bad
        cmp esi, ecx
        je .good
.bad:   lea ebx, [rbp+NOTHING]
.good:  mov esi, ebx
        mov al, [rsi]
        ret

; Finds the content of the object at ebx.   out: as `member`; CF unless it is a string or an array
member_content:
        call [rbp+MEMBER]
        db 'content"'
        cmp al, '"'
        je .done
        cmp al, '['
        je .done
        stc
.done:  ret

; Inline: finds a key, given with its closing quote, in the object at ebx.
; out: rsi its value, al the value's first byte; NOTHING and 0 if absent
member: call find_member
        ret

; The same as placeholders: the key's address is the second word on the stack.
find_order:
        mov esi, [rbp+ORDERS]
        jmp find_member.in
find_member:
        mov esi, ebx
.in:    cmp byte [rsi], '{'
        jne .absent
.key:   call [rbp+ADVANCE]
        mov ecx, [rsp+8]
        push rsi
.letter:
        inc esi
        mov al, [rcx]
        inc ecx
        cmp al, [rsi]
        jne .differs
        cmp al, '"'
        jne .letter
.differs:
        pop rsi
        pushfq
        call [rbp+SKIP_VALUE]
        pop rax
        jc .absent
        push rax
        call [rbp+ADVANCE]
        popfq
        je .done
        call [rbp+SKIP_VALUE]
        cmp al, ','
        je .key
.absent:
        lea esi, [rbp+NOTHING]
.done:  pop rcx
        pop rax
.skip:  inc eax
        cmp byte [rax-1], '"'
        jne .skip
        push rax
        mov al, [rsi]
        jmp rcx

; Reads the digits at rsi, if there are any, into r14d. It stops short of an overflow.
number: xor ecx, ecx
.digit: movzx eax, byte [rsi]
        sub al, '0'
        cmp al, 9
        ja .done
        imul ecx, ecx, 10
        jo .done
        add ecx, eax
        mov r14d, ecx
        lodsb
        jmp .digit
.done:  ret

; Calls routine ecx with each element, in ebx, of the array at ebx.   clobbers: ebx, rsi
each_block:
        mov esi, ebx
        cmp byte [rsi], '['
        jne .done
.next:  call [rbp+ADVANCE]
        mov ebx, esi
        push rsi
        push rcx
        call rcx
        pop rax
        pop rsi
        push rax
        call [rbp+SKIP_VALUE]
        pop rcx
        cmp al, ','
        je .next
.done:  ret

; Moves rsi to the next byte that is not white space, or stays on one.   out: al that byte
advance:
        inc esi
peek:   mov al, [rsi]
        cmp al, ' '
        je advance
        cmp al, CR
        je advance
        cmp al, TAB
        jb .done
        cmp al, LF
        jbe advance
.done:  ret

; Moves rsi past a value and the white space after it. It does not recurse: the brackets that
; remain to be closed are a stack of bytes in the scratch space.
; out: al the next byte; CF if it is not JSON
skip_value:
        push rdi
        xor eax, eax
        stosb
.value: call [rbp+PEEK]
        cmp al, '"'
        je .string
        and al, 0xDF                    ; in ASCII, '{' is the lower case of '['
        cmp al, '['
        jne .literal
        lodsb
        add al, 2                       ; and two on is the closing bracket
        stosb
        call [rbp+PEEK]
        cmp al, [rdi-1]
        je .after
.element:
        cmp byte [rdi-1], ']'
        je .value
        mov al, ':'                     ; a key is a string that a colon must close
        stosb
        call [rbp+PEEK]
        cmp al, '"'
        jne .bad
.string:
        inc esi
.char:  mov al, [rsi]                   ; `lodsb` would be shorter, but slow in so hot a loop
        cmp al, '"'
        je .closed
        cmp al, ' '
        jb .done
        cmp al, '\'
        jne .string
        lodsb
        push FROM_JSON
        pop rcx
        call unescape
        jnc .char
.bad:   stc
.done:  pop rdi
        ret
.closed:
        lodsb
.after: call [rbp+PEEK]
        mov ah, [rdi-1]
        test ah, ah
        jz .done
        inc esi
        dec edi
        cmp ax, ':' * 256 + ':'
        je .value
        cmp al, ah
        je .after
        inc edi
        cmp ah, ':'
        je .bad
        cmp al, ','
        je .element
        jmp .bad
.literal:
        lodsd
        cmp eax, 'true'
        je .after
        cmp eax, 'null'
        je .after
        cmp eax, 'fals'
        jne .number
        lodsb
        cmp al, 'e'
        je .after
        jmp .bad
.number:
        sub esi, 4
        xor ecx, ecx                    ; the last of "." and "e" seen: each may come once, in order
        cmp al, '-'
        jne .whole
        inc esi
.whole: lodsb
        cmp al, '0'                     ; no digit may follow a leading zero
        je .part
        dec esi
.digits:
        lodsb
        sub al, '0'
        cmp al, 9
        ja .bad
.digit: lodsb
        sub al, '0'
        cmp al, 9
        jbe .digit
        dec esi
.part:  mov al, [rsi]
        cmp al, '.'
        je .mark
        or al, 0x20
        cmp al, 'e'
        jne .after
.mark:  xchg eax, ecx
        cmp cl, al
        jbe .bad
        lodsb
        cmp al, '.'
        je .digits
        mov al, [rsi]
        sub al, '+'
        and al, 0xFD                    ; "-" is two past "+"
        jnz .digits
        inc esi
        jmp .digits

; ---------------------------------------------------------------- Text

; Reads what follows a backslash, knowing the first ecx escapes; JSON's have \uXXXX too.
; out: eax; if it is no escape, CF and the backslash itself
unescape:
        lodsb
        cmp cl, FROM_JSON
        jne .find
        cmp al, 'u'
        je .code
.find:  cmp al, [rcx+escape_letters-1]
        loopne .find
        movzx eax, byte [rcx+escape_values]     ; with no match ecx is 0: the backslash
        je .done
        dec esi
.bad:   stc
.done:  ret
.code:  mov cl, 4
        xor eax, eax
.digit: shl eax, 8                      ; the digits so far move up out of al
        lodsb
        sub al, '0'
        cmp al, 9
        jbe .add
        or al, 0x20
        sub al, 'a' - '0'
        cmp al, 5
        ja .bad
        add al, 10
.add:   shl al, 4
        shr eax, 4
        loop .digit
        ret

; Reads a code point, or half of a surrogate pair, as dl says. What is not UTF-8 becomes U+FFFD.
; out: eax
get_unit:
        xor eax, eax
        lodsb
        mov ecx, edx
        and ecx, 15
        jz .utf8
        cmp al, '\'
        je unescape
.utf8:  btr eax, 7
        jnc .done
        push rsi
        mov cl, 6                       ; the lead byte's next length bit, as it moves up eax
.more:  btr eax, ecx
        jnc .check
        add ecx, 5
        shl eax, 6
        xor al, [rsi]
        xor al, 0x80
        inc esi
        cmp byte [rsi-1], -0x40         ; signed, a continuation byte is below all others
        jl .more
.bad:   pop rsi
        mov eax, 0xFFFD
.done:  ret
.check: lea ecx, [rax-0x80]
        cmp ecx, 0x110000 - 0x80
        jae .bad
        pop rcx
        ret

; The next routines clobber rsi and edx. They set dh if they wrote more than white space, and
; end with ZF if dh is clear.

; Writes the answer for the wire.
put_answer:
        push FROM_JSON | TO_WIRE
        pop rdx
        ; falls through

; Converts the answer, or the content at rsi: a string, or the text of an array's text blocks.
; clobbers: ebx
convert_answer:
        mov esi, [rbp+CONTENT]
convert_content:
        mov ebx, esi
        cmp byte [rsi], '['
        jne convert_string
        mov ecx, .block
        call [rbp+EACH_BLOCK]
        jmp convert.done
.block: call [rbp+MEMBER]
        db 'type"'
        cmp dword [rsi+2], 'ext"'       ; of "text"
        jne convert.done
        call [rbp+MEMBER]
        db 'text"'
        jmp convert_string

; Copies the JSON value at ebx, or at rsi, onto one line.
put_object:
        mov esi, ebx
put_value:
        push rsi
        call [rbp+SKIP_VALUE]
        mov ecx, esi
        pop rsi
        mov dl, TO_LINE
        jmp convert

; Converts the owner's message.
convert_message:
        mov esi, [rbp+TEXT]
        mov ecx, [rbp+LINE_END]
        dec ecx
        jmp convert

; Writes the string at rsi as JSON text, without the quote marks. Any other value gives nothing.
put_string:
        push FROM_JSON | TO_JSON
        pop rdx
convert_string:
        or ecx, -1
        lodsb
        cmp al, '"'
        je convert
        jmp convert.done

; Writes summary.md, or the file at r12, as JSON text.   clobbers: ebx
put_summary:
        mov r12b, summary_name - elf
put_file:
        call load
        cmp eax, TEXT_MAX
        ja too_large
        ; falls through

; Writes rsi to ecx as JSON text.
quote:  push TO_JSON
        pop rdx
        ; falls through

; Converts as dl says, from rsi to ecx or to the end of a JSON string. All of history passes
; through here, so printable ASCII, which no conversion changes, takes a short cut.
convert:
        mov r8d, ecx
.char:  cmp esi, r8d
        jae .done
        lodsb
        cmp al, '"'
        je .quote
        cmp al, '\'
        je .unit
        cmp al, ' '
        jl .unit                        ; signed, all beyond ASCII is below it too
        call [rbp+PUT_BYTE]
        sub al, ' '
        or dh, al
        jmp .char
.quote: test dl, FROM_JSON
        jz .unit
.done:  test dh, dh
        ret
.unit:  dec esi
        call [rbp+GET_UNIT]
        cmp eax, ' '
        jbe .put
        mov dh, 1
        mov ecx, eax
        shr ecx, 10
        sub ecx, 0xD800 >> 10
        cmp ecx, 1
        ja .put
        je .lone                        ; a surrogate without its partner becomes U+FFFD
        push rsi
        push rax
        call [rbp+GET_UNIT]
        pop rcx
        shl ecx, 10
        add ecx, eax
        shr eax, 10
        cmp eax, 0xDC00 >> 10
        lea eax, [rcx+0x10000-0xDC00-0xD800*0x400]
        pop rcx
        je .put
        mov esi, ecx
.lone:  mov eax, 0xFFFD
.put:   call put_char
        jmp .char

; Writes code point eax as dl says.
put_char:
        cmp eax, 0x7F
        ja .wide
        movzx ecx, dl
        shr ecx, 4
        and cl, 7
        jz .plain
.find:  cmp al, [rcx+escape_values-1]
        loopne .find
        jne .plain
        mov al, '\'
        call [rbp+PUT_BYTE]
        movzx eax, byte [rcx+escape_letters]
.plain: cmp al, ' '
        jae put_byte
        cmp dl, TO_JSON
        jb put_byte
        jl .done                        ; TO_LINE, the only negative one
        xchg eax, ecx
        call [rbp+EMIT]
        db '\u00', 0
        mov al, cl
        shr al, 4
        call .digit
        xchg eax, ecx
        and al, 15
.digit: add al, '0'
        cmp al, '9'
        jbe put_byte
        add al, 'a' - '9' - 1
        jmp put_byte
.wide:  push 0                          ; UTF-8: the bytes are stacked last first
        push 0x3F                       ; the most that a lead byte can hold, halved for each byte
        pop rcx
.split: push rax
        and al, 0x3F
        or al, 0x80
        xchg eax, [rsp]
        shr eax, 6
        shr ecx, 1
        cmp eax, ecx
        ja .split
        not ecx
        lea eax, [rax+rcx*2]
.out:   call [rbp+PUT_BYTE]
        pop rax
        test eax, eax
        jnz .out
.done:  ret

; Writes al. At OUTPUT_END the cursor stops, and `write_all` will refuse the result.
put_byte:
        mov [rdi], al
        cmp edi, OUTPUT_END
        adc edi, 0
        ret

; ---------------------------------------------------------------- Templates

; Inline: starts a reply to the message at hand, then goes on as `emit`.
reply:  lea edi, [rbp+OUT_AT]
        mov esi, [rbp+CHANNEL]
        mov ecx, [rbp+TEXT]
        sub ecx, esi
        rep movsb
        ; falls through

; Inline: writes a template, up to its NUL. Its cursor is its own return address.
; It keeps every register but eax; the routines that it runs may not.
emit:   pop rax
        inc eax
        push rax
        movzx eax, byte [rax-1]
        test al, al
        jz put_char.done
        js .runs
        call [rbp+PUT_BYTE]
        jmp emit
.runs:  push emit
        push qword [rbp+rax*8+TABLE-_BREAK_*8]
        cmp al, _RETURN_
        jb emit                         ; a phrase, as if it followed a call
        ret                             ; to the routine

return: pop rax
        pop rax
        ret

mark:   mov r9d, edi
        ret

; Takes back all since the mark if the last text was blank.
unless_blank:
        test dh, dh
        cmovz edi, r9d
        ret

; Takes back all since the mark, a default, if the last text was not blank.
if_blank:
        test dh, dh
        cmovnz edi, r9d
        ret

; Writes the NUL-ended text at r12, or at rax.
put_name:
        mov rax, r12
put_text:
        push rsi
        xchg rax, rsi
.next:  lodsb
        test al, al
        jz .done
        call [rbp+PUT_BYTE]
        jmp .next
.done:  pop rsi
        ret

put_request:
        lea edi, [rbp+OUT_AT]
        call [rbp+EMIT]
        db '{"model', _IS_, _ORDER_, 'model"', _STRING_
        db _MARK_, 'claude-haiku-4-5-20251001', _IF_BLANK_, '","max_tokens":', _RETURN_

; Writes the answer, or the content at rsi, into an open string, and closes the object.
put_answer_json:
        mov esi, [rbp+CONTENT]
put_content_json:
        push FROM_JSON | TO_JSON
        pop rdx
        call [rbp+CONVERT_CONTENT]
        jmp put_message.close

; Writes the owner's message into an open string, and closes the object.
put_message:
        mov dl, FROM_WIRE | TO_JSON
        call [rbp+CONVERT_MESSAGE]
.close: call [rbp+EMIT]
        db '"}', _RETURN_

; ---------------------------------------------------------------- Phrases

; Templates that several others need. One without a _RETURN_ runs on into the next.
paragraph:      db _MARK_, _STRING_, _BREAK_, _UNLESS_BLANK_, _RETURN_  ; the string at rsi, if any
break:          db '\n\n', _RETURN_
system:         db ',"system'
is:             db '":"', _RETURN_
you_are_a:      db 'You are a ', _RETURN_
assistant:      db 'assistant', _RETURN_
conversation:   db 'CONVERSATION ', _RETURN_
the_summary:    db 'SUMMARY:\n', _SUMMARY_, _RETURN_
cannot:         db 'Cannot ', _RETURN_
over:           db ' over ', _RETURN_
tool:           db 'tool', _RETURN_
load_to_keep:   db _ORDER_, 'keep"', _NUMBER_, _LOAD_HISTORY_, _RETURN_
messages:       db ',"messages":[', _RETURN_
role:           db '{"role', _IS_, _RETURN_
from_user:      db _ROLE_, 'user', _CONTENT_KEY_, _RETURN_
from_model:     db _ROLE_, _ASSISTANT_
content_key:    db '","content":', _RETURN_

; ---------------------------------------------------------------- Settings

; Looks up the setting at rsi in the environment, and moves rsi on. An empty one counts as unset.
; out: r12 its entry; rdx and r13 its value   clobbers: rbx
setting:
        lea rbx, [rsp+8]
        push rsi
.entry: pop rsi
        push rsi
        mov rdx, [rbx]
        add rbx, 8
        test rdx, rdx
        cmovz rdx, rsi                  ; after the last entry, the default
        push rdx
        pop r12
.match: lodsb
        inc rdx
        cmp al, [rdx-1]
        jne .entry
        cmp al, '='
        jne .match
        cmp byte [rdx], 0
        je .entry
        pop rax
        mov r13, rdx
        jmp next_name.skip

; Takes the name at rsi.   out: r12
next_name:
        mov r12d, esi
.skip:  lodsb
        test al, al
        jnz .skip
        ret

; ---------------------------------------------------------------- The sandbox

; The seccomp filter. A row is an opcode with the rows to skip if true and if false, then a value.
BPF_LOAD        equ 0x20
BPF_EQUAL       equ 0x15
BPF_ABOVE       equ 0x25
BPF_RETURN      equ 0x06
IF_TRUE         equ 0x10000
IF_FALSE        equ 0x1000000
FILTER_LENGTH   equ 10
filter: dd BPF_LOAD, 4                                  ; the architecture
        dd BPF_EQUAL + 6 * IF_FALSE, 0xC000003E         ; x86-64
        dd BPF_LOAD, 0                                  ; the system call
        dd BPF_ABOVE + 5 * IF_FALSE, SYS_CLOSE          ; read, write, open, close
        dd BPF_EQUAL + 4 * IF_TRUE, SYS_LSEEK
        dd BPF_EQUAL + 3 * IF_TRUE, SYS_EXIT
        dd BPF_EQUAL + 2 * IF_TRUE, SYS_FSYNC
        dd BPF_EQUAL + 1 * IF_TRUE, SYS_RENAME
        dd BPF_RETURN, 0x80000000                       ; kill the process
        dd BPF_RETURN, 0x7FFF0000                       ; allow

elf_end:
